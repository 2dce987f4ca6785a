"""ARTIQ's type names, for machines without ARTIQ. With no compiler, they only fill annotations."""

from collections.abc import Iterable
from typing import Any

import numpy as np

TNone: Any = None
TBool: Any = bool
TInt32: Any = np.int32
TInt64: Any = np.int64
TFloat: Any = float
TStr: Any = str
TBytes: Any = bytes
TByteArray: Any = bytearray
TRange32: Any = range
TRange64: Any = range


def TList(elt: Any = Any) -> Any:
    """Return the type of a list."""
    return list.__class_getitem__(elt)


def TArray(elt: Any = Any, num_dims: int = 1) -> Any:
    """Return the type of an array."""
    return np.ndarray


def TTuple(elts: Iterable[Any] = ()) -> Any:
    """Return the type of a tuple."""
    return tuple.__class_getitem__(tuple(elts))


def TVar() -> Any:
    """Return a type that is left open."""
    return Any
