"""n̄ from the Rabi flop of a thermal state, on a sideband or on the carrier.

Each level n flops at its own frequency fₙ:

    P(bright) = start − ½ contrast (1 − Σₙ pₙ cos(2π fₙ t) Dₙ(t)),    Dₙ = exp(−γt − (g t fₙ/f)²).

f is the frequency between n = 0 and 1, or the ground state's on the carrier. Dephasing gives the
exponential rate γ. The Gaussian rate g is a spread of f, as from the radial modes. On the red
sideband n = 0 neither flops nor decays, so it cannot be told from lost contrast.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import merged, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Detection,
    Fit,
    Parameter,
    Problem,
    checked_scan,
    fit_binomial,
)
from modcool_artiq.analysis.fits.motion.drive_noise import drive_noise
from modcool_artiq.coupling import sideband_elements
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

__all__ = ["DECAYS", "TRANSITIONS", "Counts", "Flop", "fit_thermal_flop", "with_populations"]

TRANSITIONS = ("blue", "red", "carrier")
DECAYS = ("both", "exponential", "gaussian")
HOTTEST = 300.0
Counts = tuple[Array, Array, Array]  # times, bright shots and all shots

# The lowest levels stand alone. Above them, each row is a band of levels with a mean and a width.
_EDGES = np.append(np.arange(16), np.geomspace(16, 3000, 25).round()).astype(int)
_MOST_FREQUENCIES, _MOST_SEARCHED, _MOST_POINTS = 2000, 300, 1001
_FASTEST_DECAY = 30.0  # e-folds within the scan
_START_NBARS = (0.01, 0.1, 0.3, 0.7, 1.5, 3.0, 8.0, 20.0, 50.0)


class Flop:
    """A checked scan, and what its fits share. In their values "gaussian_rate" is squared."""

    def __init__(
        self,
        scan: tuple[ArrayLike, ArrayLike, ArrayLike],
        transition: str,
        decay: str,
        detection: Detection,
        eta: float,
        frequency: float | None,
        contrast: float | None,
    ) -> None:
        if decay not in DECAYS:
            raise unknown("decay", decay, DECAYS)
        self.scan = checked_scan(*scan, detection)
        if (self.scan[0] < 0).any():
            raise InputError(f"time must be 0 s or more, not {self.scan[0].min():g}")
        self.transition, self.detection = transition, detection
        self.notes: list[str] = []
        if (size := self.scan[0].size) > _MOST_POINTS:
            self.scan = merged(*self.scan, _MOST_POINTS)
            self.notes.append(f"neighbours among the {size} points are added up, to {_MOST_POINTS}")
        self._ratios, self._widths = _frequency_ratios(transition, eta)
        self._held = {"exponential_rate": 0.0, "gaussian_rate": 0.0}
        # Most steps of a fit change only the populations and the levels.
        self._recent_waves = functools.lru_cache(maxsize=5)(self._new_waves)
        self.names = ["rabi_frequency", "start", "contrast"]
        self.names += [f"{name}_rate" for name in DECAYS[1:] if decay in (name, "both")]
        if frequency is not None:
            self._held["rabi_frequency"] = check_number("rabi_frequency", frequency, 1e-3, 1e9)
            self.names.remove("rabi_frequency")
        if contrast is not None:
            self._held["contrast"] = check_number("contrast", contrast, 0.01, 1)
        elif transition == "red":
            self.notes.append(
                "the red sideband cannot tell lost contrast from the ground state, so the contrast "
                "is taken to be full"
            )
        if contrast is not None or transition == "red":
            self.names.remove("contrast")

    def parameters(self, frequencies: tuple[float, float] | None = None) -> dict[str, Parameter]:
        """Return the range of each of `names`."""
        span, step = float(self.scan[0].max()), spacing(self.scan[0])
        ends = frequencies or (0.02 / span, 0.5 / min(step, span))
        ranges = {
            "rabi_frequency": Parameter(*ends, open_low=True, open_high=True),
            # A bound at the usual truth, 1, would bias the populations.
            "contrast": Parameter(0, 1.2),
            "exponential_rate": Parameter(0, _FASTEST_DECAY / span),
            "gaussian_rate": Parameter(0, _FASTEST_DECAY / span**2),
        }
        return {name: ranges.get(name, Parameter(0, 1)) for name in self.names}

    @staticmethod
    def thermal(nbar: float, first: int = 0) -> Array:
        """Return each row's share of a thermal distribution that is shifted up to level `first`."""
        above = (nbar / (nbar + 1)) ** np.maximum(_EDGES - first, 0)
        above[-1] = 0
        return np.asarray(above[:-1] - above[1:])

    def probability(self, time: Array, shares: Array, values: Mapping[str, float]) -> Array:
        """Return P(bright) for each row's share of the population."""
        given = {**self._held, **values}
        start = given["start"]
        return start - given.get("contrast", start) * (1 - shares @ self._waves(time, given)) / 2

    def fit_thermal(
        self,
        profiled: Collection[str] | None,
        starts: list[dict[str, float]],
        scan: Counts | None = None,
    ) -> Fit:
        """Fit "nbar" and `names`, from the likeliest of `starts`, to `scan` if that is given."""

        def model(time: Array, values: Array) -> Array:
            others = dict(zip(self.names, values[1:].tolist(), strict=True))
            return self.probability(time, self.thermal(values[0]), others)

        parameters = {"nbar": Parameter(0, HOTTEST, open_high=True), **self.parameters()}
        return fit_binomial(
            model,
            *(scan or self.scan),
            parameters=parameters,
            starts=[[start[name] for name in parameters] for start in starts],
            detection=self.detection,
            profiled=profiled,
        )

    def reweighted(self, plain: Fit, refit: Callable[[Counts], Fit]) -> Fit:
        """Return `refit` of the points with new weights if the drive is noisy, and else `plain`.

        How well the model describes the data is still judged by `plain`, against shot noise.
        """
        if (noise := drive_noise(plain, self.scan, self.detection)) is None:
            return plain
        time, bright, shots = self.scan
        if (fit := refit((time, noise.weights * bright, noise.weights * shots))).curve is None:
            return plain
        self.notes.append(
            f"the scatter is that of a drive that varies by {noise.spread:.1%} from point to "
            "point, so late and steep points weigh less"
        )
        # The frequency and the decay rest on the noisy points themselves, whose weights are known
        # only roughly. They keep the doubt of both fits.
        errors, ends = dict(fit.errors), dict(fit.intervals)
        for name in {"rabi_frequency", "exponential_rate", "gaussian_rate"} & {*self.names}:
            errors[name] = max(errors[name], plain.errors[name])
            both = *ends[name], *plain.intervals[name]
            ends[name] = min(both), max(both)
        fit = dataclasses.replace(fit, errors=errors, intervals=ends, notes=plain.notes)
        return dataclasses.replace(fit, goodness=plain.goodness, scatter=plain.scatter)

    def starts(self) -> list[dict[str, float]]:
        """Return the likeliest frequency, decay and levels at each of several n̄, best first."""
        time, bright, shots = merged(*self.scan, _MOST_SEARCHED)
        span, weights = float(time.max()), shots / shots.sum()
        frequencies = np.arange(2, min(8 * span / spacing(time), _MOST_FREQUENCIES)) / (16 * span)
        if "rabi_frequency" in self._held:
            frequencies = np.array([self._held["rabi_frequency"]])
        whole = 1 - self.detection.bright_error - self.detection.dark_error
        signal = (bright / shots - self.detection.dark_error) / whole
        shares = np.array([self.thermal(nbar) for nbar in _START_NBARS])
        best: list[tuple[float, dict[str, float]]] = [(-math.inf, {})] * len(shares)
        rate_name = next(name for name in self.names if name.endswith("_rate"))
        for frequency in frequencies.tolist():
            for rate in (0.3 / span, 2.5 / span):
                trial = {"exponential_rate": 0.0, "gaussian_rate": 0.0, "rabi_frequency": frequency}
                trial[rate_name] = rate**2 if rate_name == "gaussian_rate" else rate
                shapes = (shares @ self._waves(time, trial) - 1) / 2
                means = shapes @ weights
                centred = shapes - means[:, None]
                overlap, norm = centred @ (weights * signal), centred**2 @ weights
                sizes = np.clip(overlap / np.maximum(norm, 1e-12), 0.01, 1)
                for row, gain in enumerate((sizes * (2 * overlap - sizes * norm)).tolist()):
                    if gain > best[row][0]:
                        start = min(weights @ signal - sizes[row] * means[row], 0.999)
                        levels = {"start": start, "contrast": sizes[row], "nbar": _START_NBARS[row]}
                        best[row] = gain, trial | levels
        return [start for _, start in sorted(best, key=lambda found: -found[0])]

    def too_few(self, names: list[str]) -> Fit | None:
        """Return the failed fit of a scan that has no more times than `names`."""
        if (count := np.unique(self.scan[0]).size) > len(names):
            return None
        return Fit.failed(
            f"too few points: {count} times, and {len(names) + 1} are needed",
            names,
            Problem.TOO_FEW_POINTS,
        )

    def failure(self, fit: Fit, names: list[str]) -> Fit:
        """Return a fit that found no curve, in the words that suit a flop."""
        _, bright, shots = self.scan
        idle = self.transition == "red" and bright.sum() > 0.9 * shots.sum()
        reason = "no signal: the ion stays bright, as in the ground state or without 729 nm light"
        if not (idle and fit.problem is Problem.NO_SIGNAL):
            reason = fit.reason
        return Fit.failed(reason, names, fit.problem or Problem.OTHER)

    def reported(self, fit: Fit) -> Fit:
        """Return a fit with the Gaussian rate in place of its square, and with the notes."""
        values, errors, ends = dict(fit.values), dict(fit.errors), dict(fit.intervals)
        if (name := "gaussian_rate") in values:
            errors[name] = math.sqrt(values[name] + errors[name]) - math.sqrt(values[name])
            ends[name] = math.sqrt(ends[name][0]), math.sqrt(ends[name][1])
            values[name] = math.sqrt(values[name])
        notes = (*fit.notes, *self.notes)
        return dataclasses.replace(fit, values=values, errors=errors, intervals=ends, notes=notes)

    def _waves(self, time: Array, values: Mapping[str, float]) -> Array:
        """Return each row's decaying cosine, shape (rows, points)."""
        names = "rabi_frequency", "exponential_rate", "gaussian_rate"
        return self._recent_waves(time.tobytes(), *(values[name] for name in names))

    def _new_waves(self, packed: bytes, frequency: float, rate: float, square: float) -> Array:
        time = np.frombuffer(packed)
        scaled = self._ratios * time
        # Exponentials that underflow are slow.
        exponent = np.minimum(rate * time * (self._ratios != 0) + square * scaled**2, 50)
        waves = np.cos(math.tau * frequency * scaled) * np.exp(-exponent)
        waves[-self._widths.size :] *= np.sinc(frequency * self._widths * time)
        return np.asarray(waves)


def _frequency_ratios(transition: str, eta: float) -> tuple[Array, Array]:
    """Return each row's mean fₙ/f, and the full width of that in each band, as columns."""
    ratios = np.sqrt(np.arange(1.0, _EDGES[-1] + 1))
    if transition == "carrier":
        ratios = sideband_elements(check_number("eta", eta, 1e-3, 0.5), _EDGES[-1], 0)
    elif check_number("eta", eta, 0, 0.5):
        ratios = sideband_elements(eta, _EDGES[-1], 1) / eta
    rows = np.split(np.append(0, ratios[:-1]) if transition == "red" else ratios, _EDGES[1:-1])
    widths = [[math.sqrt(12) * row.std()] for row in rows if row.size > 1]
    return np.array([[row.mean()] for row in rows]), np.array(widths)


def fit_thermal_flop(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    sideband: str = "blue",
    decay: str = "both",
    detection: Detection = Detection(),  # noqa: B008
    rabi_frequency: float | None = None,
    contrast: float | None = None,
    eta: float = 0.05,
    profiled: Collection[str] | None = None,
) -> Fit:
    """Fit "nbar", and "p0" = 1/(n̄ + 1), to the `bright` counts after pulses of length `time` (s).

    The other values are "rabi_frequency" (Hz) and "contrast" unless they are given, "start", and
    "exponential_rate", "gaussian_rate" (1/s) or both, as `decay` says. On the "carrier" the flop
    shows η²n̄, summed over the modes that the beam sees. `profiled` is as in `fit_binomial`.
    """
    if sideband not in TRANSITIONS:
        raise unknown("sideband", sideband, TRANSITIONS)
    flop = Flop((time, bright, shots), sideband, decay, detection, eta, rabi_frequency, contrast)
    names = ["nbar", "p0", *flop.names]
    if failed := flop.too_few(names[1:]):
        return Fit.failed(failed.reason, names, Problem.TOO_FEW_POINTS)
    if (fit := flop.fit_thermal(profiled, flop.starts())).curve is None:
        return flop.failure(fit, names)
    best = fit.values
    fit = flop.reweighted(fit, lambda scan: flop.fit_thermal(profiled, [best], scan))
    if sideband == "carrier":
        flop.notes.append(f"the carrier shows η²n̄, and all of it is put on one mode of η = {eta:g}")
    return with_populations(flop.reported(fit), 1, tail=False)


def with_populations(fit: Fit, levels: int, tail: bool = True) -> Fit:
    """Return a thermal fit with the populations of so many `levels`, and the `tail` above them."""

    def populations(nbar: Array) -> Array:
        above = (nbar / (nbar + 1)) ** np.arange(levels + 1)[:, None]
        return np.vstack([above[:-1] - above[1:], above[-1:]])

    nbar, error = fit.values["nbar"], fit.errors["nbar"]
    names = [*(f"p{level}" for level in range(levels)), *["tail"] * tail]
    best, near, far = (
        dict(zip(names, populations(np.linspace(*ends, 201)), strict=False))
        for ends in ((nbar, nbar), (max(nbar - error, 0), nbar + error), fit.intervals["nbar"])
    )
    return dataclasses.replace(
        fit,
        values={"nbar": nbar} | {name: float(best[name][0]) for name in names} | fit.values,
        errors=fit.errors | {name: float(np.abs(near[name] - best[name]).max()) for name in names},
        intervals=fit.intervals | {n: (float(far[n].min()), float(far[n].max())) for n in names},
    )
