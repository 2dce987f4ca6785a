"""The likeliest model of one ion's histogram of PMT counts.

Counts between the dark and the bright level have two possible causes. A dark ion may decay and
begin to glow during the gate, or a bright ion may leak into a dark state. Unless either is
frequent, the two look alike, so each is fitted on its own.

The *levels* are the histogram's two peaks, and the *gate* is the time for which a shot's photons
are counted. The *wander* is the relative variance of the bright mean from shot to shot. A
`PhotonTally` is the histogram: its distinct `counts`, and the `shots` that gave each.
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.analysis.fits.spin.photon_counts import CountModel
from modcool_artiq.analysis.fits.spin.tally import PhotonTally

# One model must beat another by this deviance, −2 log(likelihood). That is about (2.5σ)².
DECISIVE = 6.0
# The bright mean may wander by up to 30 % from shot to shot.
MOST_WANDER = 0.3**2
# The largest shares of the ions that a fit lets decay and leak.
_MOST_DECAYED = 0.5
_MOST_LEAKED = 0.95
# D5/2 lives for a second, so a gate of 0.1 s would be needed for more ions than this to decay.
_MOST_PLAUSIBLE_DECAYED = 0.1
# The means and the bright fraction stay this far inside their limits, so that logs stay finite.
_INSIDE = 1e-6
_LEAST_BRIGHT_MEAN = 1e-3

# The first guess of the dark mean is raised by this, since it may be 0.
_DARK_MEAN_OFFSET = 0.01
# The first guesses of a share that decays or leaks, and of the wander's variance over Poisson's.
_GUESSED_SHARE = 0.005
_GUESSED_EXCESS_VARIANCE = 0.3
# Rough variances of the bright fraction, and of a share that decays or leaks, as if measured by one
# shot. They only set the scale on which the search varies these values.
_FRACTION_VARIANCE = 0.25
_SHARE_VARIANCE = 0.05

# The search can stall in the long valley between leak and wander. So it begins afresh, at most this
# many times, until that gains less log-likelihood than this.
_MOST_RESTARTS = 5
_LEAST_GAIN = 1e-3
# Each search ends by its gradient, and hardly ever by a small relative gain.
_SEARCH_OPTIONS = {"ftol": 1e-12, "gtol": 1e-3}


class StateChange(enum.Enum):
    """What an ion does during the gate to give a count between the two levels."""

    DECAY = enum.auto()
    LEAK = enum.auto()


class OneIonFit(NamedTuple):
    """The likeliest `model` of one kind, and its `log_likelihood`.

    `low` and `high` are the bounds of the model's values, and are equal for one that is held.
    `scale` gives their rough errors, which are estimated before the fit and serve as units. All
    three are arrays in the order of the model's fields.
    """

    model: CountModel
    low: Array
    high: Array
    scale: Array
    log_likelihood: float

    @property
    def varied(self) -> NDArray[np.bool_]:
        """Whether each of the model's values was fitted."""
        return self.high > self.low

    def gain_over(self, other: "OneIonFit") -> float:
        """Return by how much this fit's deviance is lower than the `other` one's."""
        return 2 * (self.log_likelihood - other.log_likelihood)


def fit_one_ion(
    tally: PhotonTally, change: StateChange | None, decayed: float | None
) -> tuple[OneIonFit, list[OneIonFit]]:
    """Return the fit whose values are reported, and the fits from which to take their errors.

    The counts between the levels are put down to the given `change`, or to either if that is None.
    The share of dark ions that have `decayed` is held if it is given.

    The first result has a wander only if that is decisively likelier. The list has one fit for each
    change that the counts do not rule out, the preferred one first. All of those fit a wander.
    """
    if change is None:
        wide = _fits_of_possible_changes(tally, decayed)
    else:
        wide = {change: _fit(tally, change, decayed, wanders=True)}
    preferred, wandering = next(iter(wide.items()))
    steady = _fit(tally, preferred, decayed, wanders=False)
    simplest = wandering if wandering.gain_over(steady) > DECISIVE else steady
    return simplest, list(wide.values())


def _fits_of_possible_changes(
    tally: PhotonTally, decayed: float | None
) -> dict[StateChange, OneIonFit]:
    """Return the fit of the preferred change, and then the other's unless that is ruled out.

    Decay is preferred, unless a leak is decisively likelier or D5/2 could not decay so fast.
    """
    decay = _fit(tally, StateChange.DECAY, decayed, wanders=True)
    leak = _fit(tally, StateChange.LEAK, decayed, wanders=True)
    decay_is_too_fast = decayed is None and decay.model.decayed > _MOST_PLAUSIBLE_DECAYED
    if decay_is_too_fast:
        prefers_leak = leak.gain_over(decay) >= -DECISIVE
    else:
        prefers_leak = leak.gain_over(decay) > DECISIVE
    if prefers_leak and decay_is_too_fast:
        # A decay that D5/2 allows may still do nearly as well.
        decay = _fit(
            tally, StateChange.DECAY, decayed, wanders=True, most_decayed=_MOST_PLAUSIBLE_DECAYED
        )

    fits = {StateChange.DECAY: decay, StateChange.LEAK: leak}
    preferred = StateChange.LEAK if prefers_leak else StateChange.DECAY
    possible = {preferred: fits.pop(preferred)}
    # Scatter beyond shot noise inflates the gain, which must not then rule a model out.
    residuals = tally.residuals(possible[preferred].model.probabilities(tally.possible_counts))
    # `residuals.ratio` is the reduced χ².
    is_decided = abs(leak.gain_over(decay)) > DECISIVE * max(residuals.ratio, 1)
    if is_decided or decayed is not None:
        return possible
    return possible | fits


def _fit(
    tally: PhotonTally,
    change: StateChange,
    decayed: float | None,
    wanders: bool,
    most_decayed: float = _MOST_DECAYED,
) -> OneIonFit:
    """Fit the two means, the bright fraction, the share of one `change`, and any wander."""
    # A value is held unless its upper bound is raised below.
    dark_mean, bright_mean, bright_fraction = _split(tally)
    highest = tally.counts[-1]
    held = (decayed or 0.0, 0.0, 0.0)
    guess = CountModel(dark_mean + _DARK_MEAN_OFFSET, bright_mean, bright_fraction, *held)
    low = CountModel(_INSIDE, _LEAST_BRIGHT_MEAN, _INSIDE, *held)
    high = CountModel(highest, 2 * highest, 1 - _INSIDE, *held)
    if change is StateChange.LEAK:
        guess = guess._replace(leaked=_GUESSED_SHARE)
        high = high._replace(leaked=_MOST_LEAKED)
    elif decayed is None:
        guess = guess._replace(decayed=_GUESSED_SHARE)
        high = high._replace(decayed=most_decayed)
    if wanders:
        guess = guess._replace(wander=min(_GUESSED_EXCESS_VARIANCE / bright_mean, MOST_WANDER))
        high = high._replace(wander=MOST_WANDER)

    # This CountModel holds a variance for each value. N shots give errors of √(variance/N).
    variances_of_one_shot = CountModel(
        dark_mean=guess.dark_mean,
        bright_mean=bright_mean,
        bright_fraction=_FRACTION_VARIANCE,
        decayed=_SHARE_VARIANCE,
        leaked=_SHARE_VARIANCE,
        wander=4 / bright_mean**2,
    )
    scale = np.sqrt(np.array(variances_of_one_shot) / tally.total)
    return _maximise(tally, np.array(guess), np.array(low), np.array(high), scale)


def _split(tally: PhotonTally) -> tuple[float, float, float]:
    """Return the means below and above the cut that parts the counts best, and the share above.

    The cut is Otsu's, on the roots of the counts, because their noise is the same at every mean.
    """
    counts, shots = tally
    total = tally.total
    shots_below = np.cumsum(shots)[:-1]
    roots_below = np.cumsum(shots * np.sqrt(counts))
    departures = roots_below[:-1] - shots_below * roots_below[-1] / total
    # Otsu's cut maximises the variance between the two groups, which is proportional to this.
    cut = 1 + np.argmax(departures**2 / (shots_below * (total - shots_below)))
    return (
        np.average(counts[:cut], weights=shots[:cut]),
        np.average(counts[cut:], weights=shots[cut:]),
        shots[cut:].sum() / total,
    )


def _maximise(tally: PhotonTally, guess: Array, low: Array, high: Array, scale: Array) -> OneIonFit:
    """Return the likeliest model from `low` to `high`. The search works in units of `scale`."""
    from scipy.optimize import minimize

    varied = high > low

    def model(scaled: Array) -> CountModel:
        values = guess.copy()
        values[varied] = scaled * scale[varied]
        return CountModel(*values)

    def cost(scaled: Array) -> float:
        return -tally.log_likelihood(model(scaled).probabilities(tally.counts))

    bounds = np.column_stack([low / scale, high / scale])[varied]
    scaled = (guess / scale)[varied]
    best = -math.inf
    for _ in range(_MOST_RESTARTS):
        result = minimize(cost, scaled, jac="3-point", bounds=bounds, options=_SEARCH_OPTIONS)
        scaled = result.x
        before = best
        best = -float(result.fun)
        if best < before + _LEAST_GAIN:
            break
    return OneIonFit(model(scaled), low, high, scale, best)
