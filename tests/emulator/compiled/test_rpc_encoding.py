"""RPC values between memory and the host's bytes, against the layout that C gives them."""

import ctypes
import io
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modcool_artiq.emulator import KernelCrash
from modcool_artiq.emulator.compiled import rpc
from modcool_artiq.emulator.compiled.memory import KERNEL, Memory

PLAIN = {"b": ("?", ctypes.c_bool), "i": ("i", ctypes.c_int32), "I": ("q", ctypes.c_int64)}
PLAIN["f"] = "d", ctypes.c_double
# A type is a letter, a tuple of types, or a list of one type.
TYPES = st.recursive(
    st.sampled_from("biIfs"),
    lambda inner: st.lists(inner, min_size=1, max_size=3).map(tuple) | inner.map(lambda t: [t]),
    max_leaves=6,
)
LEAVES = {
    "b": st.booleans(),
    "i": st.integers(-(2**31), 2**31 - 1),
    "I": st.integers(-(2**63), 2**63 - 1),
    "f": st.floats(allow_nan=False),
    "s": st.text(max_size=5),
}


def values(kind):
    if isinstance(kind, tuple):
        return st.tuples(*map(values, kind))
    return st.lists(values(kind[0]), max_size=3) if isinstance(kind, list) else LEAVES[kind]


def tag(kind):
    if isinstance(kind, tuple):
        return b"t" + bytes([len(kind)]) + b"".join(map(tag, kind))
    return b"l" + tag(kind[0]) if isinstance(kind, list) else kind.encode()


def on_the_wire(kind, value, lettered):
    """Only the core device sends letters, and it gives a list of numbers just one."""
    letter = tag(kind)[:1] * lettered
    if isinstance(kind, tuple):
        parts = (on_the_wire(*pair, lettered) for pair in zip(kind, value, strict=True))
        return tag(kind)[:2] * lettered + b"".join(parts)
    if isinstance(kind, list):
        each = lettered and kind[0] not in tuple(PLAIN)
        head = letter + struct.pack("<I", len(value)) + tag(kind[0])[:1] * lettered
        return head + b"".join(on_the_wire(kind[0], item, each) for item in value)
    if kind == "s":
        return letter + struct.pack("<I", len(value.encode())) + value.encode()
    return letter + struct.pack("<" + PLAIN[kind][0], value)


def in_c(kind):
    if isinstance(kind, tuple):
        fields = [(f"f{n}", in_c(part)) for n, part in enumerate(kind)]
        return type("Tuple", (ctypes.Structure,), {"_fields_": fields})
    if isinstance(kind, list):
        return ctypes.c_uint32
    return ctypes.c_uint32 * 2 if kind == "s" else PLAIN[kind][1]


def receive(kind, data):
    """Do as a kernel does: give each block that is asked for. Return the memory."""
    memory, wire, free = Memory(), io.BytesIO(data), KERNEL + 0x1000
    receiver = rpc.decode(memory, kind, KERNEL, wire)
    size = next(receiver, None)
    while size is not None:
        assert size > 0
        try:
            size, free = receiver.send(free), free + size + -size % 8
        except StopIteration:
            break
    assert not wire.read()
    return memory


@given(st.data())
def test_any_value_comes_back_from_memory_as_it_went_in(data):
    shape = data.draw(TYPES)
    value, kind = data.draw(values(shape)), rpc.parse_type(io.BytesIO(tag(shape)))
    memory = receive(kind, on_the_wire(shape, value, False))
    assert rpc.encode(memory, kind, KERNEL) == on_the_wire(shape, value, True)


@given(st.lists(TYPES, min_size=1, max_size=4).map(tuple))
def test_a_tuple_is_laid_out_as_a_struct(shape):
    kind, record = rpc.parse_type(io.BytesIO(tag(shape))), in_c(shape)
    assert (kind.size, kind.alignment) == (ctypes.sizeof(record), ctypes.alignment(record))
    assert [offset for offset, _ in kind.parts] == [
        getattr(record, name).offset for name, _ in record._fields_
    ]


@pytest.mark.parametrize("shape", [(2, 3), (0, 3)])
def test_an_array_keeps_its_shape_even_when_empty(shape):
    kind, numbers = rpc.parse_type(io.BytesIO(b"a\x02I")), range(shape[0] * shape[1])
    sizes, elements = struct.pack("<2I", *shape), struct.pack(f"<{len(numbers)}q", *numbers)
    memory = receive(kind, sizes + elements)
    assert rpc.encode(memory, kind, KERNEL) == b"a\x02" + sizes + b"I" + elements


def test_a_tuple_of_58_is_not_taken_for_the_end_of_the_arguments():
    assert ord(":") == 58
    (only,), result = rpc.parse_signature(b"t:" + b"i" * 58 + b":lf")
    assert (only.size, result) == (232, b"lf")


def test_unknown_types_and_wild_pointers_are_reported():
    with pytest.raises(KernelCrash, match="unknown type 'x'"):
        rpc.parse_signature(b"x:n")
    memory = Memory()
    memory.pack("<II", KERNEL, 0x10, 4)
    with pytest.raises(KernelCrash, match="4 bytes at the bad address 0x10"):
        rpc.encode(memory, rpc.parse_type(io.BytesIO(b"s")), KERNEL)
