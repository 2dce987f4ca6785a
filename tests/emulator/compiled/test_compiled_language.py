"""ARTIQ's kernel language, compiled and executed. Compiling is slow, so each kernel does much."""

import importlib.util
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from long_tests import long
from scipy import special

from modcool_artiq.emulator import KernelCrash, LoggedRTIOError
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.language import (
    CacheError,
    DMAError,
    EnvExperiment,
    RTIOUnderflow,
    TArray,
    TFloat,
    at_mu,
    delay_mu,
    int32,
    int64,
    kernel,
    now_mu,
    rpc,
)

pytestmark = pytest.mark.artiq


@pytest.fixture
def lab(emulated_lab, monkeypatch):
    monkeypatch.setattr(socket.socket, "__init__", lambda *_: pytest.fail("opened a socket"))
    return emulated_lab("ideal", nbar=1, compiled=True)


class Base(EnvExperiment):
    def build(self):
        for name in ("core", "core_dma", "core_cache", "ttl4"):
            self.setattr_device(name)
        self.seen = []

    @rpc(flags={"async"})
    def note(self, *args, **kwargs):
        self.seen.append((*args, kwargs) if kwargs else args)


class Overflow(Base):
    def prepare(self):
        self.shots, self.shot_mu = 3000, 1_000_000

    @kernel
    def run(self):
        self.total_mu = self.shots * self.shot_mu

    total_mu = 0


def test_an_int32_wraps_only_when_compiled(lab, emulated_lab):
    assert emulated_lab("ideal").run(Overflow).experiment.total_mu == 3_000_000_000
    assert lab.run(Overflow).experiment.total_mu == 3_000_000_000 - 2**32


NESTED = (True, -(2**40), [(1, 0.5, "a"), (2, -1.5, "µs")], [[1, 2], [], [3]], -7)
MATRIX = np.arange(6.0).reshape(2, 3)


class Values(Base):
    def prepare(self):
        self.flag, self.long, self.text = False, np.int64(1), "old"
        self.row, self.matrix, self.pair = [1.0, 2.0], MATRIX.copy(), (1, np.int64(2))

    def nested(
        self,
    ) -> tuple[bool, int64, list[tuple[int32, float, str]], list[list[int32]], int32]:
        return NESTED

    def arrays(self) -> tuple[TArray(TFloat, 2), TArray(TFloat, 1), str, list[bool]]:
        return MATRIX, np.zeros(0), "", [True, False]

    def many(self) -> list[int64]:
        return list(range(20_000))

    @kernel
    def exchange(self, factor):
        self.note(self.nested())
        self.note(self.arrays())
        self.note(self.many())
        self.note(None, b"\x00z", bytearray([1]), range(1, 9, 2), self.ttl4, key=(1, 2.5))
        self.flag, self.long, self.text, self.pair = True, int64(1) << 40, "new", (3, int64(-4))
        self.row[1] = 5.0
        self.matrix[1][2] = -1.0
        return 21 * factor

    def run(self):
        self.result = self.exchange(2)


def test_every_type_crosses_in_both_directions_and_attributes_come_back(lab):
    done = lab.run(Values).experiment
    (nested,), ((matrix, empty, text, flags),), (many,), others = done.seen
    assert nested == NESTED
    assert (matrix.tolist(), empty.shape, text, flags) == (MATRIX.tolist(), (0,), "", [True, False])
    assert many == list(range(20_000))
    assert others == (None, b"\0z", b"\1", range(1, 9, 2), done.ttl4, {"key": (1, 2.5)})
    assert (done.flag, done.long, done.text, done.pair) == (True, 2**40, "new", (3, -4))
    assert (done.row, done.matrix[1, 2], done.result) == ([1.0, 5.0], -1.0, 42)


class Mathematics(Base):
    def number(self, x) -> float:
        return x  # The compiler cannot work out in advance what depends on this.

    def integer(self, n) -> int64:
        return n

    @kernel
    def compute(self):
        x, n, m = self.number(0.3), self.integer(-1_000_000_000_000_007), self.integer(1_000_003)
        self.note(np.sin(x), np.cos(x), np.tan(x), np.exp(x), np.log(x), np.log10(x), np.sqrt(x))
        self.note(np.arcsin(x), np.arccos(x), np.arctan(x), np.arctan2(x, -2.0), np.hypot(x, 2.0))
        self.note(np.sinh(x), np.cosh(x), np.tanh(x), np.arcsinh(x), np.arccosh(1 + x), np.cbrt(x))
        self.note(special.erf(x), special.j0(x), special.j1(x), special.gammaln(x), np.expm1(x))
        self.note(x**2.5, x ** int32(m % 7), 7.5 % x, 7.5 // x, np.floor(-x), np.ceil(x))
        self.note(float(n), int64(float(n) * x), n % m, -n // m, n * 3, n >> m % 64, m << m % 16)
        self.note(round(x * 9), round(-x * 9))
        self.note(x // 1e-9)

    def run(self):
        self.compute()


def test_mathematics_agrees_with_the_host(lab, emulated_lab):
    compiled, host = (x.run(Mathematics).experiment.seen for x in (lab, emulated_lab("ideal")))
    # A kernel floors the rounded quotient, and Python the exact one.
    assert (compiled.pop(), host.pop()) == ((300_000_000,), (299_999_999,))
    for found, expected in zip(compiled, host, strict=True):
        assert found == pytest.approx(expected, rel=1e-15)
    assert compiled[5] == host[5]


class Broken(Exception):
    pass


class Exceptions(Base):
    def refuse(self) -> int32:
        raise Broken("from the host")

    def number(self, x) -> float:
        return x

    @kernel
    def descend(self, depth, x):
        y = x * self.number(3.0)  # It must outlast the calls below, in a saved register.
        try:
            if depth == 0:
                raise ValueError("at depth {0}", int64(depth))
            self.descend(depth - 1, y)
        except ZeroDivisionError:
            self.note("the wrong handler")
        finally:
            self.note(depth, y)

    @kernel
    def run(self):
        x = self.number(0.5)
        try:
            self.descend(2, x)
        except ValueError:
            self.note("caught", x)
        for _ in range(30):  # More than can be in flight at once.
            try:
                try:
                    self.refuse()
                except Broken:
                    raise
            except Broken:
                x += 1.0
        self.note(x)
        try:
            self.note([1][int32(x)])
        except IndexError:
            self.note("index")
        try:
            self.core_dma.playback("{none}")
        except DMAError:
            self.note("no trace")
        self.core.reset()
        delay_mu(-1_000_000)
        try:
            self.ttl4.on()
        except RTIOUnderflow:
            self.note("underflow")
        self.descend(1, x)


def test_exceptions_find_their_handlers_and_reach_the_host_with_a_traceback(lab):
    with pytest.raises(ValueError, match="at depth 0") as caught:
        lab.run(Exceptions)
    assert lab.runs[-1].experiment.seen == [
        *[(0, 13.5), (1, 4.5), (2, 1.5), ("caught", 0.5), (30.5,)],
        *[("index",), ("no trace",), ("underflow",), (0, 274.5), (1, 91.5)],
    ]
    trace = str(caught.value.artiq_core_exception)
    assert 'raise ValueError("at depth {0}", int64(depth))' in trace
    assert "self.descend(1, x)" in trace and __file__ in trace


class Chained(Base):
    def refuse(self):
        raise Broken("from the host")

    @kernel
    def run(self):
        try:
            self.refuse()
        except Broken:
            at_mu(0)
            self.ttl4.on()


def test_an_exception_in_a_handler_is_reported_with_the_first(lab):
    with pytest.raises(Broken) as caught:  # ARTIQ raises the first.
        lab.run(Chained)
    first, second = str(caught.value.artiq_core_exception).split("During handling")
    assert "from the host" in first and "in refuse" in first
    assert "RTIO underflow on channel 4 (ttl4)" in second and "self.ttl4.on()" in second


class Services(Base):
    @kernel
    def first(self):
        self.note(self.core_cache.get("row"))
        self.core_cache.put("row", [1, -2, 3])
        self.core_cache.get("row")[0] = 7
        try:
            self.core_cache.put("row", [0])
        except CacheError:
            self.note("busy")
        self.core.reset()
        with self.core_dma.record("pulse"):
            self.ttl4.pulse_mu(int64(80))
        self.core.break_realtime()
        self.note(now_mu())
        core_log("n", 1, int64(1) << 40, 0.25, True, [1, 2], 1.5, 2.5, int64(-3), "µ")  # noqa: F821
        rtio_log("probe", 5, 0.5)  # noqa: F821

    @kernel
    def second(self):
        self.note(self.core_cache.get("row"), now_mu())
        self.core.break_realtime()
        self.core_dma.playback("pulse")
        self.core.wait_until_mu(now_mu())
        self.core_dma.erase("pulse")

    def run(self):
        self.first()
        self.second()


def test_the_cache_traces_and_cursor_outlast_a_kernel_and_logs_arrive(lab):
    recording = lab.crate.record()
    empty, busy, (time_mu,), later = lab.run(Services).experiment.seen
    assert (empty, busy, later) == (([],), ("busy",), ([7, -2, 3], time_mu))
    (on, *rise), (off, *fall) = recording.events
    assert (off - on, rise, fall, lab.crate.traces) == (80, [4 << 8, 1], [4 << 8, 0], {})
    assert list(lab.crate.firmware.core_log) == ["n 1 1099511627776 0.25 True [1, 2] 1.5 2.5 -3 µ"]
    assert list(lab.crate.firmware.rtio_log) == [(time_mu, "probe", "5 0.5")]


class Mistakes(Base):
    def wrong_type(self) -> int32:
        return 1.5

    def number(self) -> float:
        return 3.0

    def start_another(self):
        self.again()

    @kernel
    def does_not_compile(self):
        x = 1
        x = 1.5
        return x

    @kernel
    def gets_the_wrong_type(self):
        self.wrong_type()

    @kernel
    def needs_a_zynq(self):
        self.note(np.log2(self.number()))

    @kernel
    def overflows_the_stack(self):
        self.note([0.0] * int32(1e7 * self.number()))

    @kernel
    def nests(self):
        self.start_another()

    @kernel
    def collides(self):
        self.core.reset()
        self.ttl4.pulse_mu(int64(1))
        self.core.wait_until_mu(now_mu() + 100)

    def run(self):
        from artiq.coredevice.comm_kernel import LoadError, RPCReturnValueError
        from artiq.coredevice.core import CompileError

        self.again = self.core.precompile(self.collides)
        for mistake, error, text in [
            (self.does_not_compile, CompileError, "cannot unify"),
            (self.gets_the_wrong_type, RPCReturnValueError, "1.5 as 32-bit int"),
            (self.needs_a_zynq, LoadError, "no function 'log2'"),
            (self.overflows_the_stack, KernelCrash, "stack overflowed"),
            (self.nests, KernelCrash, "an RPC started a kernel"),
            (self.again, LoggedRTIOError, "collision on channel 4"),
        ]:
            with pytest.raises(error, match=text):
                mistake()
            self.note(text)


def test_mistakes_that_hardware_punishes_fail_and_leave_the_core_usable(lab):
    assert len(lab.run(Mistakes).experiment.seen) == 6


@long
@pytest.mark.parametrize("topic", ["embedding", "portability", "exceptions", "cache", "numpy"])
def test_artiqs_own_tests_of_a_core_device_pass(tmp_path, topic):
    module = f"artiq.test.coredevice.test_{topic}"
    if not (importlib.util.find_spec("artiq.test") and importlib.util.find_spec(module)):
        pytest.skip(f"this ARTIQ has no {module}")
    text = (TEMPLATE / "device_db.py").read_text("utf-8")
    text += "device_db = emulate(device_db, 'ideal', compiled=True)\n"
    (tmp_path / "device_db.py").write_text(text, "utf-8")
    # The one left out asks the real firmware for its table, by a call named like a test.
    command = [sys.executable, "-m", "pytest", "--assert=plain", "--pyargs", module]
    command += ["-k", "not test_raise_exceptions_kernel and not test_exception_id_sync"]
    environment = {**os.environ, "ARTIQ_ROOT": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout
