"""Maximum-likelihood fits of a bright probability to binomial counts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Detection:
    """Errors of state detection: P(read dark | bright) and P(read bright | dark)."""

    bright_error: float = 0.0
    dark_error: float = 0.0

    def __post_init__(self) -> None:
        total = check_number("bright_error", self.bright_error, 0, 1)
        total += check_number("dark_error", self.dark_error, 0, 1)
        if total >= 1:
            raise InputError(f"bright_error + dark_error must be below 1, not {total:g}")

    def observed(self, probability: ArrayLike) -> Array:
        """Return the probability of reading bright, given that of being bright."""
        contrast = 1 - self.bright_error - self.dark_error
        return self.dark_error + contrast * np.asarray(probability, dtype=np.float64)


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit. Unless `ok`, `reason` says why, and the values may be NaN.

    `errors` are one standard deviation, `intervals` 95 % from the profile likelihood, `goodness`
    the p-value of the residuals, and `curve` the fitted probability of reading bright.
    """

    ok: bool
    reason: str = ""
    values: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    goodness: float = float("nan")
    curve: Callable[[Array], Array] | None = field(default=None, compare=False, repr=False)

    def summary(self) -> dict[str, float | bool | str | None]:
        """Return a flat dict for JSON, with None for each number that is not finite."""
        numbers = {}
        for name, value in self.values.items():
            numbers[name] = value
            numbers[f"{name}_err"] = self.errors[name]
            numbers[f"{name}_low"], numbers[f"{name}_high"] = self.intervals[name]
        numbers["goodness"] = self.goodness
        finite = {key: float(x) if np.isfinite(x) else None for key, x in numbers.items()}
        return {**finite, "ok": self.ok, "reason": self.reason}
