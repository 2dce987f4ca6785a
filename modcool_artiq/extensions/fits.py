"""Add a fit of your own to `modcool fit`.

Write a model of the bright probability in a Python file, and declare it with `add_fit`. Then
`modcool fit NAME DATA --extension FILE` reads, fits, reports and plots as it does for our own fits.
docs/fitting.md has an example.
"""

import dataclasses
import inspect
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis import fitters
from modcool_artiq.analysis.fit_kinds import KINDS, FitKind
from modcool_artiq.analysis.fit_settings import DETECTION_ERRORS, FitSetting
from modcool_artiq.analysis.fits.likelihood import (
    FRACTION_NAMES,
    Fit,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.readers import column_names
from modcool_artiq.analysis.readers.data_options import DataOptions
from modcool_artiq.analysis.scan import Points
from modcool_artiq.errors import InputError, unknown

__all__ = ["FixedParameter", "FreeParameter", "add_fit"]

# The model is tried at this many random starting values, and the fit refines the best of them.
# More would find a narrow minimum more surely, such as a fast oscillation's, but take longer.
_STARTS = 2000
# A positive range that spans more than this factor is searched evenly in the logarithm.
_WIDE_RANGE = 100
# A fitted curve may leave 0 to 1 by this much, as a model with free levels does through noise.
_OVERSHOOT = 0.1

# A free parameter's name is a key of the JSON report, and these keys are the report's own.
_REPORT_KEYS = {
    *("ok", "reason", "note", "notes", "goodness", "scatter"),
    *("kind", "file", "scan", "plot", "shots", "settings"),
}
_REPORT_ENDINGS = ("_err", "_low", "_high")
# A fixed parameter's name is an option of the command, and every fit of a scan has these already.
_OWN_OPTIONS = {
    *("kind", "file", "scan", "plot", "no_plot", "json", "extension", "help"),
    *(field.name for field in dataclasses.fields(DataOptions)),
    *(setting.name for setting in DETECTION_ERRORS),
}
# The file that added each of a lab's fits, by the fit's name.
_ADDED_BY: dict[str, str] = {}


@dataclass(frozen=True)
class FreeParameter:
    """A parameter that is fitted, between `low` and `high` in the SI unit `unit`.

    An end of the range is open if only the search stops there. A fit whose interval reaches an open
    end is not ok. Close an end at which the true value may lie, as a probability may at 0.

    The whole range is searched, unless a `start` says where to begin.
    """

    name: str
    low: float
    high: float
    _: KW_ONLY
    unit: str = ""
    start: float | None = None
    open_low: bool = True
    open_high: bool = True

    def __post_init__(self) -> None:
        _check_name("a parameter", self.name)
        if self.name in _REPORT_KEYS or self.name.endswith(_REPORT_ENDINGS):
            raise InputError(
                f"the report needs the name {self.name!r} for itself; rename that parameter"
            )
        if not (_is_finite(self.low) and _is_finite(self.high) and self.low < self.high):
            raise InputError(
                f"the range of {self.name} must be two finite numbers, the lower first, "
                f"not {self.low!r} and {self.high!r}"
            )
        if self.name in FRACTION_NAMES and (self.low < 0 or self.high > 1):
            raise InputError(
                f"the name {self.name!r} is kept for a fraction from 0 to 1; rename that parameter"
            )
        start = self.start
        if start is not None and not (_is_finite(start) and self.low <= start <= self.high):
            raise InputError(
                f"the start of {self.name} must be from {self.low:g} to {self.high:g}, "
                f"not {start!r}"
            )


@dataclass(frozen=True)
class FixedParameter:
    """A number that the model takes but that is not fitted, in the SI unit `unit`.

    It becomes an option of `modcool fit`, with this `default` and this `help`. The parameter
    `pulse_area` becomes --pulse-area.
    """

    name: str
    default: float
    help: str
    _: KW_ONLY
    unit: str = ""

    def __post_init__(self) -> None:
        _check_name("a parameter", self.name)
        if self.name in _OWN_OPTIONS:
            raise InputError(f"`modcool fit` has an option {self.name!r}; rename that parameter")
        if not _is_finite(self.default):
            raise InputError(
                f"the default of {self.name} must be a finite number, not {self.default!r}"
            )


def add_fit(
    name: str,
    model: Callable[..., ArrayLike],
    parameters: Sequence[FreeParameter | FixedParameter],
    *,
    x_unit: str,
) -> None:
    """Add the kind of fit `name` to `modcool fit`.

    `model(x, ...)` gets an array of the scanned values, and each of the `parameters` as a keyword.
    It returns the probability that the ion is bright at each x, without detection errors. x is in
    the SI unit `x_unit`, which is "s", "Hz", or "" for a pure number.

    A file may be loaded again, and its fits then replace themselves. InputError is raised for a
    name that we or another file have taken, and for parameters that do not match the model.
    """
    _check_name("a fit", name)
    calling_file = os.path.realpath(inspect.stack(context=0)[1].filename)
    if name in KINDS and _ADDED_BY.get(name) != calling_file:
        owner = _ADDED_BY.get(name, "modcool-artiq itself")
        raise InputError(f"the fit name {name!r} is taken by {owner}; choose another")
    if x_unit not in column_names.X:
        raise unknown("x_unit", x_unit, map(repr, column_names.X))
    _check_parameters(name, model, parameters)
    free = [parameter for parameter in parameters if isinstance(parameter, FreeParameter)]
    fixed = [parameter for parameter in parameters if isinstance(parameter, FixedParameter)]
    KINDS[name] = FitKind(
        name,
        partial(_fit_model, model, free),
        (*map(_as_setting, fixed), *DETECTION_ERRORS),
        x_unit=x_unit,
        value_units={parameter.name: parameter.unit for parameter in free},
    )
    _ADDED_BY[name] = calling_file


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_name(what: str, name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)):
        raise InputError(
            f"the name of {what} must be lower-case letters, digits and underscores, with a "
            f"letter first, not {name!r}"
        )


def _check_parameters(fit: str, model: Callable[..., ArrayLike], parameters: object) -> None:
    """Refuse parameters unless some are free, and the model takes x and exactly these."""
    if not isinstance(parameters, list | tuple) or not all(
        isinstance(parameter, FreeParameter | FixedParameter) for parameter in parameters
    ):
        raise InputError(
            f"the parameters of the fit {fit} must be a list of FreeParameter and FixedParameter"
        )
    if not any(isinstance(parameter, FreeParameter) for parameter in parameters):
        raise InputError(f"the fit {fit} needs at least one FreeParameter")
    names = [parameter.name for parameter in parameters]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the fit {fit} declares the parameter {name} twice")
    try:
        inspect.signature(model).bind("x", **dict.fromkeys(names))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the model of the fit {fit} must be a function of x and {', '.join(names)}: {error}"
        ) from None


def _as_setting(parameter: FixedParameter) -> FitSetting:
    """Return the command-line option for a fixed parameter.

    Another fit may have an option of the same name, provided that it too takes one number.
    """
    for kind in KINDS.values():
        for setting in kind.settings:
            takes_one_number = setting.value_type is float and setting.count is None
            if setting.name == parameter.name and not takes_one_number:
                raise InputError(
                    f"the {kind.name} fit has an option {parameter.name!r} of another type; "
                    "rename that parameter"
                )
    default = float(parameter.default)
    return FitSetting(parameter.name, float, default, parameter.help, unit=parameter.unit)


def _fit_model(
    model: Callable[..., ArrayLike],
    free: Sequence[FreeParameter],
    points: Points,
    /,
    *,
    bright_error: float,
    dark_error: float,
    **fixed: float,
) -> Fit:
    """Fit the `free` parameters of a lab's model, at the given values of the `fixed` ones.

    `bright_error` is the chance that a bright ion reads dark, and `dark_error` the reverse.
    """
    fitters.require_probabilities(points)
    for name, value in fixed.items():
        if not _is_finite(value):
            raise InputError(f"{name} must be a finite number, not {value}")
    ranges = {p.name: Parameter(p.low, p.high, p.open_low, p.open_high) for p in free}

    def probability(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _evaluate(model, x, dict(zip(ranges, values, strict=True)) | fixed)

    fit = fit_binomial(
        probability,
        points.x,
        points.bright,
        points.shots,
        parameters=ranges,
        starts=_starting_values(free),
        detection=fitters.detection_of(points, bright_error, dark_error),
    )
    if fit.curve is not None:
        # The likelihood cuts a model off at 0 and 1, which would hide such a mistake.
        curve = fit.curve(points.x)
        if curve.min() < -_OVERSHOOT or curve.max() > 1 + _OVERSHOOT:
            reason = (
                f"the model is no probability: it runs from {curve.min():.3g} to {curve.max():.3g}"
            )
            fit = fit.refused(Problem.OTHER, reason)
    return fitters.for_report(fit, points)


def _evaluate(
    model: Callable[..., ArrayLike], x: np.ndarray, values: Mapping[str, float]
) -> np.ndarray:
    """Return the model at each x. Whatever goes wrong in it becomes an InputError."""
    try:
        # The search tries the ends of each range, where a model may well divide by zero.
        with np.errstate(all="ignore"):
            result = np.asarray(model(x.copy(), **values))
    except Exception as error:
        raise InputError(f"the model failed with {type(error).__name__}: {error}") from error
    if result.shape != x.shape or result.dtype.kind not in "biuf":
        raise InputError(
            f"the model must return a real number for each of the {x.size} values of x, "
            f"not {result.dtype} of shape {result.shape}"
        )
    return result.astype(float)


def _starting_values(free: Sequence[FreeParameter]) -> np.ndarray:
    """Return starting values of shape (candidates, parameters). They are the same at each call."""
    rng = np.random.default_rng(0)
    columns = []
    for parameter in free:
        low, high = parameter.low, parameter.high
        if parameter.start is not None:
            columns.append(np.full(_STARTS, parameter.start))
        elif low > 0 and high > _WIDE_RANGE * low:
            columns.append(np.exp(rng.uniform(math.log(low), math.log(high), _STARTS)))
        else:
            columns.append(rng.uniform(low, high, _STARTS))
    # If every parameter has a `start`, all rows are equal and only one is left.
    return np.unique(np.column_stack(columns), axis=0)
