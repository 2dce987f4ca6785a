"""The C functions that a kernel may import: mathematics, 64-bit arithmetic, memory and printf."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from modcool_artiq.emulator.compiled.cpu import Arguments
from modcool_artiq.emulator.compiled.memory import Memory
from modcool_artiq.emulator.errors import KernelCrash

Function = Callable[[Arguments], float | None]
_LARGEST = 2**63 - 1
_CONVERSION = re.compile(rb"%(\.\*s|lld|l?d|g|p|%)")


def _round(x: float) -> float:
    """Round halves away from zero."""
    fraction, whole = math.modf(x)
    return whole + math.copysign(abs(fraction) >= 0.5, x)


def _to_int64(x: float) -> int:
    return _LARGEST if math.isnan(x) else int(min(max(x, -_LARGEST - 1), _LARGEST))


def _quotient(a: int, b: int) -> int:
    """Divide, rounding towards zero."""
    if not b:
        raise KernelCrash("the kernel divided a 64-bit integer by zero")
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def _remainder(a: int, b: int) -> int:
    return a - b * _quotient(a, b)


_TAKE: dict[str, Callable[[Arguments], Any]] = {
    "d": Arguments.double,
    "i": Arguments.int32,
    "q": Arguments.int64,
    "Q": lambda arguments: arguments.int64() % 2**64,
    "p": Arguments.word,
}


def _function(takes: str, body: Callable[..., Any]) -> Function:
    return lambda arguments: body(*[_TAKE[letter](arguments) for letter in takes])


def _real(takes: str, body: Callable[..., Any]) -> Function:
    """Make a function that answers a bad argument with NaN or infinity, silently, as C does."""

    def quietly(*values: float) -> float:
        with np.errstate(all="ignore"):
            return float(body(*values))

    return _function(takes, quietly)


_UNARY = "cbrt ceil cos cosh exp expm1 fabs floor log log10 rint sin sinh sqrt tan tanh"
_INVERSES = "cos cosh sin sinh tan tanh"
_BINARY = "copysign fmod hypot nextafter"
_SPECIAL = "erf erfc j0 j1 y0 y1"
_ARITHMETIC = {
    **{name: _real("d", getattr(np, name)) for name in _UNARY.split()},
    **{f"a{name}": _real("d", getattr(np, f"arc{name}")) for name in _INVERSES.split()},
    **{name: _real("dd", getattr(np, name)) for name in _BINARY.split()},
    **{name: _real("d", getattr(special, name)) for name in _SPECIAL.split()},
    "atan2": _real("dd", np.arctan2),
    "pow": _real("dd", np.power),
    "ldexp": _real("di", np.ldexp),
    "lgamma": _real("d", special.gammaln),
    "round": _function("d", _round),
    "__powidf2": _real("di", np.power),
    "__floatdidf": _function("q", float),
    "__fixdfdi": _function("d", _to_int64),
    "__muldi3": _function("qq", lambda a, b: a * b),
    "__divdi3": _function("qq", _quotient),
    "__moddi3": _function("qq", _remainder),
    "__udivdi3": _function("QQ", _quotient),
    "__umoddi3": _function("QQ", _remainder),
    "__ashldi3": _function("qp", lambda a, n: a << (n & 63)),
    "__ashrdi3": _function("qp", lambda a, n: a >> (n & 63)),
    "__lshrdi3": _function("Qp", lambda a, n: a >> (n & 63)),
}
# The compiler accepts these, but a Kasli's firmware lacks them and refuses to load the kernel.
_ONLY_ON_ZYNQ = {
    **{name: _real("d", getattr(np, name)) for name in ("exp2", "log2", "trunc")},
    **{name: _real("dd", getattr(np, name)) for name in ("fmax", "fmin")},
    "exp10": _real("d", special.exp10),
    "tgamma": _real("d", special.gamma),
}


def c_functions(memory: Memory, zynq: bool) -> dict[str, Function]:
    """Return the functions by their names."""

    def copy(target: int, source: int, size: int) -> int:
        memory.write(target, memory.read(source, size))
        return target

    def fill(target: int, byte: int, size: int) -> int:
        memory.write(target, bytes([byte & 0xFF]) * size)
        return target

    def compare(first: int, second: int, size: int) -> int:
        a, b = memory.read(first, size), memory.read(second, size)
        return (a > b) - (a < b)

    bodies = {"memcpy": copy, "memmove": copy, "memset": fill, "memcmp": compare, "bcmp": compare}
    on_memory = {name: _function("ppp", body) for name, body in bodies.items()}
    return _ARITHMETIC | on_memory | (_ONLY_ON_ZYNQ if zynq else {})


def printf(memory: Memory, arguments: Arguments) -> str:
    """Format a call's arguments, with the conversions that ARTIQ's compiler uses."""

    def convert(match: re.Match[bytes]) -> bytes:
        if match[1] == b".*s":
            length = arguments.word()
            return memory.read(arguments.word(), length)
        if match[1] == b"lld":
            return b"%d" % arguments.variadic("<q")
        if match[1] == b"g":
            return b"%g" % arguments.variadic("<d")
        if match[1] == b"p":
            return b"%#x" % arguments.word()
        return b"%" if match[1] == b"%" else b"%d" % arguments.int32()

    return _CONVERSION.sub(convert, memory.c_string(arguments.word())).decode(errors="replace")
