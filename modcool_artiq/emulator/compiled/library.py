"""The C functions that a kernel may import: mathematics, 64-bit arithmetic, memory and printf.

The names are those that a Kasli's firmware offers, in ARTIQ's ksupport/api.rs.
"""

import math
import operator
import re
from collections.abc import Callable

import numpy as np
from scipy import special

from modcool_artiq.emulator.compiled.cpu import CallArguments
from modcool_artiq.emulator.compiled.memory import Memory
from modcool_artiq.emulator.errors import KernelCrash

# A function of the firmware. It takes its own arguments, and returns its result if it has one.
FirmwareFunction = Callable[[CallArguments], float | None]

# The C type of an argument, as the method that takes it.
_CType = Callable[[CallArguments], float]
_DOUBLE = CallArguments.double
_INT32 = CallArguments.int32
_INT64 = CallArguments.int64
_UINT64 = CallArguments.uint64
_WORD = CallArguments.word

_LARGEST_INT64 = 2**63 - 1
_SMALLEST_INT64 = -(2**63)
# The conversions in a format of printf that ARTIQ's compiler uses.
_CONVERSION = re.compile(rb"%(\.\*s|lld|l?d|g|p|%)")


def _c_function(body: Callable[..., float], *types: _CType) -> FirmwareFunction:
    """Return a function that takes arguments of these types from a call, and runs `body`."""

    def function(arguments: CallArguments) -> float:
        return body(*[take(arguments) for take in types])

    return function


def _real_function(body: Callable[..., float], *types: _CType) -> FirmwareFunction:
    """Do as `_c_function`, but answer a bad argument silently with NaN or infinity, as C does."""

    def quietly(*values: float) -> float:
        with np.errstate(all="ignore"):
            return float(body(*values))

    return _c_function(quietly, *types)


def _round(x: float) -> float:
    """Round halves away from zero."""
    fraction, whole = math.modf(x)
    if abs(fraction) >= 0.5:
        return whole + math.copysign(1.0, x)
    return whole


def _to_int64(x: float) -> int:
    """Round towards zero, and give the nearest limit for a number out of range."""
    if math.isnan(x):
        return _LARGEST_INT64
    return int(min(max(x, _SMALLEST_INT64), _LARGEST_INT64))


def _quotient(a: int, b: int) -> int:
    """Divide, rounding towards zero."""
    if b == 0:
        raise KernelCrash("the kernel divided a 64-bit integer by zero")
    magnitude = abs(a) // abs(b)
    have_same_sign = (a < 0) == (b < 0)
    return magnitude if have_same_sign else -magnitude


def _remainder(a: int, b: int) -> int:
    """Return C's a % b, which has the sign of `a`."""
    return a - b * _quotient(a, b)


def _shift_left(value: int, count: int) -> int:
    return value << (count % 64)


def _shift_right(value: int, count: int) -> int:
    return value >> (count % 64)


def _same_names(module: object, names: str, *types: _CType) -> dict[str, FirmwareFunction]:
    """Wrap those floating-point functions of numpy or scipy that have the same name in C.

    `names` lists them with spaces, and `types` are the C types of their arguments.
    """
    return {name: _real_function(getattr(module, name), *types) for name in names.split()}


_MATHEMATICS = {
    **_same_names(np, "cbrt ceil exp expm1 fabs floor log log10 rint sqrt", _DOUBLE),
    **_same_names(np, "cos cosh sin sinh tan tanh", _DOUBLE),
    **_same_names(np, "copysign fmod hypot nextafter", _DOUBLE, _DOUBLE),
    **_same_names(special, "erf erfc j0 j1 y0 y1", _DOUBLE),
    "acos": _real_function(np.arccos, _DOUBLE),
    "acosh": _real_function(np.arccosh, _DOUBLE),
    "asin": _real_function(np.arcsin, _DOUBLE),
    "asinh": _real_function(np.arcsinh, _DOUBLE),
    "atan": _real_function(np.arctan, _DOUBLE),
    "atanh": _real_function(np.arctanh, _DOUBLE),
    "atan2": _real_function(np.arctan2, _DOUBLE, _DOUBLE),
    "pow": _real_function(np.power, _DOUBLE, _DOUBLE),
    "ldexp": _real_function(np.ldexp, _DOUBLE, _INT32),
    "lgamma": _real_function(special.gammaln, _DOUBLE),
    "round": _c_function(_round, _DOUBLE),
}
# The compiler calls these for operations that the processor lacks. In their names, "di" stands for
# a 64-bit integer and "df" for a double.
_COMPILER_SUPPORT = {
    "__powidf2": _real_function(np.power, _DOUBLE, _INT32),
    "__floatdidf": _c_function(float, _INT64),
    "__fixdfdi": _c_function(_to_int64, _DOUBLE),
    "__muldi3": _c_function(operator.mul, _INT64, _INT64),
    "__divdi3": _c_function(_quotient, _INT64, _INT64),
    "__moddi3": _c_function(_remainder, _INT64, _INT64),
    "__udivdi3": _c_function(_quotient, _UINT64, _UINT64),
    "__umoddi3": _c_function(_remainder, _UINT64, _UINT64),
    "__ashldi3": _c_function(_shift_left, _INT64, _WORD),
    "__ashrdi3": _c_function(_shift_right, _INT64, _WORD),
    "__lshrdi3": _c_function(_shift_right, _UINT64, _WORD),
}
# The compiler accepts these, but a Kasli's firmware lacks them and refuses to load the kernel.
_ONLY_ON_ZYNQ = {
    **_same_names(np, "exp2 log2 trunc", _DOUBLE),
    **_same_names(np, "fmax fmin", _DOUBLE, _DOUBLE),
    "exp10": _real_function(special.exp10, _DOUBLE),
    "tgamma": _real_function(special.gamma, _DOUBLE),
}


def c_functions(memory: Memory, zynq: bool) -> dict[str, FirmwareFunction]:
    """Return the C functions by their names. With `zynq`, they are those of a Kasli-SoC."""
    functions = _MATHEMATICS | _COMPILER_SUPPORT | _memory_functions(memory)
    if zynq:
        functions |= _ONLY_ON_ZYNQ
    return functions


def _memory_functions(memory: Memory) -> dict[str, FirmwareFunction]:
    """Return C's memcpy, memmove, memset, memcmp and bcmp, acting on the kernel's memory."""

    def copy(target: int, source: int, size: int) -> int:
        memory.write(target, memory.read(source, size))
        return target

    def fill(target: int, value: int, size: int) -> int:
        memory.write(target, bytes([value % 256]) * size)
        return target

    def compare(first_address: int, second_address: int, size: int) -> int:
        first = memory.read(first_address, size)
        second = memory.read(second_address, size)
        if first == second:
            return 0
        return 1 if first > second else -1

    bodies = {"memcpy": copy, "memmove": copy, "memset": fill, "memcmp": compare, "bcmp": compare}
    return {name: _c_function(body, _WORD, _WORD, _WORD) for name, body in bodies.items()}


def printf(memory: Memory, arguments: CallArguments) -> str:
    """Return the text that C's printf would make of a call's arguments."""

    def convert(match: re.Match[bytes]) -> bytes:
        conversion = match[1]
        if conversion == b".*s":
            length = arguments.word()
            pointer = arguments.word()
            return memory.read(pointer, length)
        if conversion == b"lld":
            return b"%d" % arguments.variadic("<q")
        if conversion == b"g":
            return b"%g" % arguments.variadic("<d")
        if conversion == b"p":
            return b"%#x" % arguments.word()
        if conversion == b"%":
            return b"%"
        return b"%d" % arguments.int32()

    template = memory.c_string(arguments.word())
    return _CONVERSION.sub(convert, template).decode(errors="replace")
