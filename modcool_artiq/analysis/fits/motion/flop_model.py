"""The Rabi flop of an ion that is spread over many Fock levels, on a sideband or on the carrier.

Each level n flops at its own frequency fₙ:

    P(bright) = start − ½ contrast (1 − Σₙ pₙ cos(2π fₙ t) Dₙ(t)),    Dₙ = exp(−γt − (g t fₙ/f)²).

pₙ is the population of level n, and "start" is P(bright) without a pulse. f is the frequency
between n = 0 and 1, or the ground state's on the carrier. Dephasing gives the exponential rate γ.
The Gaussian rate g is a spread of f, as the ion's other modes cause. On the red sideband n = 0
neither flops nor decays, so it cannot be told from lost contrast.

To keep the sum short, it runs over *bands* of levels. Each of the lowest levels is a band of its
own. A higher band flops at its levels' mean frequency, and fades as they drift out of step.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.coupling import sideband_elements
from modcool_artiq.limits import check_number

# The n̄ of the hottest thermal state that is fitted. A share of 5e-5 of that state lies above the
# `_LEVELS` that are modelled, and is lumped into the last band.
HOTTEST = 300.0
_SINGLE_LEVELS = 16
_LEVELS = 3000
_WIDE_BANDS = 24
# The lowest level of each band, and last the level above them all.
_BAND_EDGES = np.append(
    np.arange(_SINGLE_LEVELS), np.geomspace(_SINGLE_LEVELS, _LEVELS, _WIDE_BANDS + 1).round()
).astype(int)
# A decay is followed for no more e-folds than this, since exponentials that underflow are slow.
_MOST_E_FOLDS = 50
# The cosines are kept for this many settings, since most steps of a fit change only the
# populations.
_CACHED_SETTINGS = 5


def thermal_populations(nbar: float, first: int = 0) -> Array:
    """Return each band's share of a thermal distribution that is shifted up to level `first`.

    From that level up, P(n ≥ k) = (n̄/(n̄ + 1))^(k − first). A band's share is the difference of
    that between its two edges.
    """
    at_or_above = (nbar / (nbar + 1)) ** np.maximum(_BAND_EDGES - first, 0)
    at_or_above[-1] = 0  # The last band takes all higher levels too.
    return np.asarray(at_or_above[:-1] - at_or_above[1:])


class FlopModel:
    """The flop on the "blue" or "red" sideband or the "carrier" of a mode with this `eta`.

    Its methods take `values` by name: "rabi_frequency" f in Hz, "exponential_rate" γ in 1/s, and
    "gaussian_rate". Despite its name, that last one holds the square g², in 1/s². The flop depends
    only on g², so its slope against g is 0 at g = 0, and a fit that follows slopes would stick
    there. Its slope against g² is not 0.
    """

    def __init__(self, transition: str, eta: float) -> None:
        bands = np.split(_frequency_ratios(transition, eta), _BAND_EDGES[1:-1])
        # Each band's mean fₙ/f, as a column.
        self._ratios = np.array([[band.mean()] for band in bands])
        # Whether each band flops at all. Only n = 0 on the red sideband does not.
        self._flops = self._ratios != 0
        # The full width of fₙ/f in each wide band. An even spread is √12 standard deviations wide.
        self._widths = np.array([[math.sqrt(12) * band.std()] for band in bands if band.size > 1])
        self._cached_cosines = functools.lru_cache(_CACHED_SETTINGS)(self._compute_cosines)

    def probability(self, time: Array, populations: Array, values: Mapping[str, float]) -> Array:
        """Return P(bright) after each `time` in s, for these `populations` of the bands.

        `values` also holds "start", and may hold "contrast". Without it the contrast equals
        "start", so that a perfect π pulse would take P(bright) to 0.
        """
        start = values["start"]
        contrast = values.get("contrast", start)
        return start - contrast * (1 - populations @ self.cosines(time, values)) / 2

    def cosines(self, time: Array, values: Mapping[str, float]) -> Array:
        """Return each band's decaying cosine after each `time` in s, shape (bands, points)."""
        return self._cached_cosines(
            time.tobytes(),  # An array cannot be the key of a cache.
            values["rabi_frequency"],
            values["exponential_rate"],
            values["gaussian_rate"],
        )

    def _compute_cosines(
        self, time_bytes: bytes, frequency: float, exponential_rate: float, gaussian_square: float
    ) -> Array:
        """Return cos(2π fₙ t) Dₙ(t), shape (bands, points). `gaussian_square` is g²."""
        time = np.frombuffer(time_bytes)
        scaled_time = self._ratios * time
        e_folds = np.where(self._flops, exponential_rate * time, 0)
        e_folds = np.minimum(e_folds + gaussian_square * scaled_time**2, _MOST_E_FOLDS)
        cosines = np.cos(math.tau * frequency * scaled_time) * np.exp(-e_folds)
        # The mean of a cosine over frequencies that fill a width Δf evenly has a factor sinc(Δf t).
        cosines[-self._widths.size :] *= np.sinc(frequency * self._widths * time)
        return np.asarray(cosines)


def _frequency_ratios(transition: str, eta: float) -> Array:
    """Return fₙ/f for every level. On a sideband, `eta` = 0 is the Lamb-Dicke limit.

    `sideband_elements` gives each level's Rabi frequency over that of the ground state's carrier.
    So its first element is 1 on the carrier and η on the blue sideband, hence the division by η.
    """
    if transition == "carrier":
        # The carrier has fₙ/f ≈ 1 − η²n. As η goes to 0 all levels flop alike, and the flop says
        # nothing of n̄. So η has a lower bound here.
        return sideband_elements(check_number("eta", eta, 1e-3, 0.5), _LEVELS, 0)
    if check_number("eta", eta, 0, 0.5) == 0:
        blue = np.sqrt(np.arange(1.0, _LEVELS + 1))
    else:
        blue = sideband_elements(eta, _LEVELS, 1) / eta
    if transition == "blue":
        return blue
    # On the red sideband, level n flops as level n − 1 does on the blue one.
    return np.append(0, blue[:-1])
