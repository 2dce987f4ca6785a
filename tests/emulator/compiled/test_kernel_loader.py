"""The loader, the processor and the C library, on a few instructions put together here."""

import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modcool_artiq.emulator import KernelCrash, NotEmulated
from modcool_artiq.emulator.compiled import cpu as processor
from modcool_artiq.emulator.compiled.cpu import FINISHED, CallArguments, Cpu
from modcool_artiq.emulator.compiled.image import Image
from modcool_artiq.emulator.compiled.kernel_run import KernelRun, UnknownImport
from modcool_artiq.emulator.compiled.library import c_functions, printf
from modcool_artiq.emulator.compiled.memory import CURSOR, KERNEL, Memory

ZERO, RA, SP, T2, S0, S1, A0, A1 = 0, 1, 2, 7, 8, 9, 10, 11
# Where the file has its table of addresses, its code, its symbols, their names and relocations.
TABLE, CODE, SYMBOLS, NAMES, RELOCATIONS, SECTIONS = 0x80, 0x100, 0x200, 0x300, 0x400, 0x500


def immediate(operation, target, source, number):
    return (number & 0xFFF) << 20 | source << 15 | target << 7 | operation


def add(target, source, number):
    return immediate(0x13, target, source, number)


def load(target, source, offset):
    return immediate(0x2003, target, source, offset)


def jump(link, source, offset=0):
    return immediate(0x67, link, source, offset)


def call(slot):
    return [load(T2, S0, TABLE - CODE + 4 * slot), jump(RA, T2)]


def elf(body, imports=(), more=(), machine=243):
    """Return a shared object. Its code finds itself in s0, and each import in a slot of TABLE."""
    code = [S0 << 7 | 0x17, add(S1, RA, 0), *body, jump(ZERO, S1)]
    names = "\0".join(["", "__modinit__", *imports, ""]).encode()
    symbols = bytes(16) + struct.pack("<IIIBBH", 1, CODE, 0, 0x12, 0, 1)
    for name in imports:
        symbols += struct.pack("<IIIBBH", names.index(f"\0{name}\0".encode()) + 1, 0, 0, 0x10, 0, 0)
    slots = [(TABLE + 4 * n, n + 2 << 8 | 5, 0) for n in range(len(imports))]
    relocations = b"".join(struct.pack("<IIi", *entry) for entry in (*slots, *more))
    head = b"\x7fELF\x01\x01\x01" + bytes(9)
    head += struct.pack("<HHIIIIIHHHHHH", 3, machine, 1, 0, 52, SECTIONS, 0, 52, 32, 1, 40, 4, 2)
    head += struct.pack("<8I", 1, 0, 0, 0, SYMBOLS, 0x2345, 7, 0x1000)
    sections = bytes(40) + struct.pack("<10I", 0, 11, 0, 0, SYMBOLS, len(symbols), 2, 1, 4, 16)
    sections += struct.pack("<10I", 0, 3, 0, 0, NAMES, len(names), 0, 0, 1, 0)
    sections += struct.pack("<10I", 0, 4, 0, 0, RELOCATIONS, len(relocations), 1, 0, 4, 12)
    file = head.ljust(CODE, b"\0") + struct.pack(f"<{len(code)}I", *code)
    for offset, part in ((SYMBOLS, symbols), (NAMES, names), (RELOCATIONS, relocations)):
        file = file.ljust(offset, b"\0") + part
    return file.ljust(SECTIONS, b"\0") + sections


def test_each_kind_of_relocation_is_applied():
    more = [(TABLE + 4, 3, 0x44), (TABLE + 8, 1 << 8 | 1, 8), (TABLE + 12, 2 << 8 | 1, 8)]
    cpu = Cpu(Image(elf([], ["now"], more)))
    expected = CURSOR, KERNEL + 0x44, KERNEL + CODE + 8, CURSOR + 8
    assert cpu.memory.unpack("<4I", KERNEL + TABLE) == expected
    assert (cpu.image.imports, cpu.image.end) == (["now"], KERNEL + 0x3000)


def test_calls_carry_arguments_and_results_and_the_cursor_is_in_memory():
    to_float = 0xD2050553  # fcvt.d.w fa0, a0
    read_cursor = [load(T2, S0, TABLE - CODE + 8), load(A0, T2, 8), load(A1, T2, 0)]
    body = [add(A0, ZERO, -5), to_float, *call(0), *call(1), *read_cursor, *call(1)]
    cpu = Cpu(Image(elf(body, ["first", "second", "now"])))
    cpu.cursor_mu = -(2**40) - 3
    name, arguments = cpu.run()
    assert (name, arguments.int32(), arguments.double()) == ("first", -5, -5.0)
    cpu.give(-(2**50) + 1)
    calls = [cpu.run() for _ in range(2)]
    assert [(n, a.int64()) for n, a in calls] == [("second", 1 - 2**50), ("second", -(2**40) - 3)]
    assert cpu.run()[0] == FINISHED


def test_a_long_loop_goes_on_over_many_time_slices(monkeypatch):
    monkeypatch.setattr(processor, "_TIME_SLICE", 7)
    repeat = 0xFE059CE3  # bnez a1, -8
    body = [add(A1, ZERO, 100), add(A0, A0, 3), add(A1, A1, -1), repeat, *call(0)]
    cpu = Cpu(Image(elf(body, ["report"])))
    assert cpu.run()[1].word() == 300
    assert cpu.run()[0] == FINISHED


@pytest.mark.parametrize("body", [[load(A0, ZERO, 16)], [jump(RA, ZERO)], [0xFFFFFFFF]])
def test_a_wild_kernel_crashes_with_a_message(body):
    with pytest.raises(KernelCrash, match="the kernel crashed"):
        Cpu(Image(elf(body))).run()


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (b"not a kernel", "not a sound ELF file"),
        (elf([])[:200], "not a sound ELF file"),
        (elf([], machine=40), "not for 32-bit RISC-V"),
        (elf([], more=[(TABLE, 58, 0)]), "relocation of the unknown type 58"),
        (elf([]).replace(b"__modinit__", b"__other__\0\0"), "no __modinit__"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_refused(file, cause):
    with pytest.raises(KernelCrash, match=cause):
        Image(file)


def test_a_run_serves_system_calls_and_refuses_what_the_firmware_lacks(emulated_lab):
    crate = emulated_lab("ideal").crate
    crate.timeline.now_mu, recording = 2**33, crate.record()
    body = [add(A0, ZERO, 4 << 8), add(A1, ZERO, 1), *call(0)]
    run = KernelRun(crate, elf(body, ["rtio_output"]), by_reference=False, zynq=False)
    assert list(run.messages(len, bool)) == [b"ZZZZ\x07\0"]
    crate.drain()
    assert recording.events == [(2**33, 4 << 8, 1)]
    for name in ("log2", "finish"):
        with pytest.raises(UnknownImport, match=name):
            KernelRun(crate, elf([], [name]), by_reference=False, zynq=False)
    KernelRun(crate, elf([], ["log2"]), by_reference=False, zynq=True)
    with pytest.raises(NotEmulated, match="subkernels"):
        KernelRun(crate, elf([], ["subkernel_load_run"]), by_reference=False, zynq=False)


def c_call(name, integers=(), floats=()):
    words = struct.unpack("<8I", struct.pack(f"<{len(integers)}q", *integers).ljust(32, b"\0"))
    frame = *words, *(*floats, 0.0, 0.0)[:2]
    return c_functions(None, zynq=False)[name](CallArguments(None, frame))


@given(st.integers(-(2**63), 2**63 - 1), st.integers(-(2**63), 2**63 - 1).filter(bool))
def test_division_truncates_as_in_c(a, b):
    quotient, remainder = c_call("__divdi3", (a, b)), c_call("__moddi3", (a, b))
    assert quotient * b + remainder == a and abs(remainder) < abs(b) and remainder * a >= 0


def test_mathematics_has_the_edge_cases_of_c():
    rounded = [c_call("round", floats=[x]) for x in (2.5, -2.5, 0.49999999999999994, math.inf)]
    assert rounded == [3, -3, 0, math.inf]
    assert c_call("log", floats=[0.0]) == -math.inf and math.isnan(c_call("sqrt", floats=[-1.0]))
    assert [c_call("__fixdfdi", floats=[x]) for x in (-1.9, 1e30)] == [-1, 2**63 - 1]


def test_printf_finds_wide_values_in_even_registers_and_then_on_the_stack():
    memory, stack = Memory(), KERNEL + 0x100
    memory.write(KERNEL, b"%lld %d %g %d %lld %.*s 5%%\0")
    half = struct.unpack("<II", struct.pack("<d", 0.5))
    memory.pack("<iiqII", stack, -8, 99, -(2**40), 2, KERNEL + 1)
    frame = KERNEL, 99, 7, 1, 2**32 - 1, 99, *half, 0.0, 0.0, stack
    assert printf(memory, CallArguments(memory, frame)) == f"{2**32 + 7} -1 0.5 -8 {-(2**40)} ll 5%"
