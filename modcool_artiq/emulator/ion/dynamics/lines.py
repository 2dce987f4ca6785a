"""The 729 nm spectrum: which line a tone drives, and what the lines beside it add."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.light import Pulse, Tone
from modcool_artiq.emulator.ion.parameters import IonParameters

MAX_ORDER = 4
ORDERS = np.arange(-MAX_ORDER, MAX_ORDER + 1)
# A line of a second mode is left out, unless the light would excite it by more than this.
_MOST_NEGLECTED = 0.3


class Line(NamedTuple):
    """A tone as the ion sees it, in rad/s and rad, against the sideband `order` of `mode`.

    The carrier belongs to no mode. `offset` is the tone's distance from it.
    """

    order: int
    mode: int | None
    rabi: float
    detuning: float
    phase: float
    offset: float


def aom_gain(ion: IonParameters, power: float) -> float:
    """Return the tone AOM's field per drive at total drive `power`, relative to that at 1."""
    if not (drive := ion.aom_saturation * math.sqrt(power)):
        return ion.aom_saturation / math.sin(ion.aom_saturation) if ion.aom_saturation else 1.0
    return math.sin(drive) / math.sin(ion.aom_saturation) / math.sqrt(power)


def strength(ion: IonParameters, mode: int, order: int, nbar: float) -> float:
    """Return roughly a sideband's coupling over the carrier's, in a thermal state."""
    steps = abs(order)
    if steps > 1 and not ion.nonlinear:
        return 0.0
    size = ion.modes[mode].eta * math.sqrt(nbar + (order > 0))
    return min(size**steps / math.sqrt(math.factorial(steps)), 0.5)


class Spectrum:
    """The lines that a pulse's tones drive, while D5/2 is `shift` rad/s up and `width` wide."""

    def __init__(
        self, ion: IonParameters, pulse: Pulse, shift: float = 0.0, width: float = 0.0
    ) -> None:
        self._ion, self._pulse = ion, pulse
        self._blur = math.hypot(2 / pulse.duration, width / 2)
        tones = sorted(pulse.tones, key=lambda tone: tone.frequency)
        rabis = [self._rabi(tone) for tone in tones]
        intensity = sum(rabi**2 for rabi in rabis) / (math.tau * ion.rabi_frequency or 1) ** 2
        self.shift = shift + math.tau * ion.stark_shift * intensity / 2
        offsets = [math.tau * (tone.frequency - ion.carrier_frequency) for tone in tones]
        # A lone tone dresses the spin, which pulls the sidebands inward.
        self._dressing = rabis[0] * (len(tones) == 1 and ion.off_resonant_carrier)
        self._probes = [(rabi, x - self.shift) for rabi, x in zip(rabis, offsets, strict=True)]
        driven = self._pair() if len(tones) > 1 else [self._strongest(*self._probes[0])]
        self.mode = driven[0][0]
        self.lines = []
        for tone, rabi, offset, (mode, order) in zip(tones, rabis, offsets, driven, strict=True):
            sideband = order * ion.modes[mode or 0].frequency
            lag = ion.beat_phase if tone.channel == "blue" else -ion.beat_phase
            phase = math.tau * (tone.phase - lag - (ion.carrier_frequency + sideband) * pulse.start)
            self.lines.append(Line(order, mode, rabi, offset - math.tau * sideband, phase, offset))

    def _rabi(self, tone: Tone) -> float:
        ion = self._ion
        power = sum(other.level**2 for other in ((tone,) if tone.alone else self._pulse.tones))
        balance = ion.tone_balance ** (0.5 if tone.channel == "blue" else -0.5)
        field = tone.level * tone.efficiency * aom_gain(ion, power) * balance
        return math.tau * ion.rabi_frequency * field

    def _order(self, offset: float, mode: int) -> int:
        """Return the order of a mode's sideband that is nearest, or 0 if the carrier is."""
        frequency = self._ion.modes[mode].frequency
        if not (self._ion.modes[mode].eta and _nearest(offset, frequency)):
            return 0
        return _nearest(math.copysign(math.hypot(offset, self._dressing), offset), frequency)

    def _excitation(
        self, rabi: float, offset: float, mode: int, order: int, nbar: float, blur: float = 1.0
    ) -> float:
        """Return roughly the largest share of the ion that a tone moves on one sideband."""
        coupling = rabi * strength(self._ion, mode, order, nbar)
        sideband = math.tau * abs(order) * self._ion.modes[mode].frequency
        detuning = math.hypot(offset, self._dressing) - sideband
        return coupling**2 / (coupling**2 + detuning**2 + blur**2)

    def _strongest(self, rabi: float, offset: float) -> tuple[int | None, int]:
        """Return the mode and order of the sideband that a tone excites most, or the carrier's.

        Each mode offers the sideband that is nearest to the tone, unless the carrier is nearer.
        """
        offered = []
        for index, mode in enumerate(self._ion.modes):
            if order := self._order(offset, index):
                excitation = self._excitation(rabi, offset, index, order, mode.nbar)
                offered.append((-excitation, index, order))
        return min(offered)[1:] if offered else (None, 0)

    def _pair(self) -> list[tuple[int | None, int]]:
        """Return the red and blue sidebands of the mode that two tones push."""
        (rabi, red), (_, blue) = self._probes
        pushed = [
            (-self._excitation(rabi, (blue - red) / 2, index, 1, 0.0), index)
            for index in range(len(self._ion.modes))
            if (self._order(red, index), self._order(blue, index)) == (-1, 1)
        ]
        if not pushed:
            alone = [self._strongest(*probe) for probe in self._probes]
            raise NotEmulated(
                "two 729 nm tones are emulated only near the red and the blue sideband of one "
                f"mode; these are nearest to orders {alone[0][1]} and {alone[1][1]}"
            )
        return [(min(pushed)[1], side) for side in (-1, 1)]

    @property
    def crowded(self) -> bool:
        """Whether the light may also drive another mode, if that is far above its Doppler n̄."""
        return self._rival([10 * (mode.nbar + 1) for mode in self._ion.modes]) is not None

    def _rival(self, nbars: Sequence[float]) -> tuple[float, int, int] | None:
        """Return a tone's offset, and the other mode and order that it drives too, if any."""
        for index, (rabi, offset) in itertools.product(range(len(nbars)), self._probes):
            if self.mode not in (None, index) and (order := self._order(offset, index)):
                found = self._excitation(rabi, offset, index, order, nbars[index], self._blur)
                if found > _MOST_NEGLECTED:
                    return offset, index, order
        return None

    def check_alone(self, nbars: Sequence[float]) -> None:
        """Refuse light that also drives another mode, given each mode's present n̄."""
        if rival := self._rival(nbars):
            (offset, other, order), modes = rival, self._ion.modes
            raise NotEmulated(
                f"729 nm light {offset / math.tau / 1e6:+.4f} MHz from the carrier drives both the "
                f"mode {modes[self.mode or 0].name} and sideband {order:+} of {modes[other].name}, "
                "and only one mode at a time is emulated: use weaker light or another sideband, "
                "or move the trap's frequencies apart"
            )


def _nearest(offset: float, frequency: float) -> int:
    return max(-MAX_ORDER, min(MAX_ORDER, round(offset / (math.tau * frequency))))


@functools.lru_cache(maxsize=128)
def couplings(eta: float, nonlinear: bool, levels: int) -> Floats:
    """Return the coupling of each level n to n + order, with one row for each of `ORDERS`."""
    table = np.zeros((len(ORDERS), levels))
    for row, order in zip(table, ORDERS.tolist(), strict=True):
        below = max(-order, 0)
        row[below:] = fock.elements(eta, nonlinear, levels, abs(order))[: levels - below]
    return table


def light_shifts(ion: IonParameters, line: Line, levels: int, width: float = 0.0) -> Floats:
    """Return how far the other lines of its mode raise a lone tone's sideband, in rad/s.

    There is one value for each pair of levels, by the lower n of the two.
    """
    mode = ion.modes[line.mode or 0]
    detunings = line.offset - math.tau * mode.frequency * ORDERS
    detunings[line.order + MAX_ORDER] = math.inf
    weights = line.rabi**2 / 4 / detunings / (1 + (width / 2 / detunings) ** 2)
    # The carrier is strong enough to need all orders in its Rabi frequency.
    weights[MAX_ORDER] *= 2 / (1 + math.hypot(1, line.rabi / line.offset))
    squares = couplings(mode.eta, ion.nonlinear, levels + MAX_ORDER + 4) ** 2
    bright, dark = weights @ squares, weights[::-1] @ squares
    return -(bright[max(-line.order, 0) :][:levels] + dark[max(line.order, 0) :][:levels])
