"""The 729 nm spectrum: which line a tone drives, and what the lines beside it add.

Rabi frequencies, offsets, shifts and widths are angular here, in rad/s. An *offset* is a distance
from the carrier. A sideband's *order* is the quanta that it adds, so the red ones' are negative.

A *tone* is one frequency of the 729 nm light. Its `level` is the amplitude of its RF drive, where 1
is the normal setting. The frequencies of a `Tone`, a mode and the ion are in Hz. One mode is driven
at a time, and the others are *spectators*. The ion is *bright* in S1/2 and *dark* in D5/2.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.light import Pulse, Tone
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters

# Sidebands are emulated up to this order. In a table by order, the carrier is in this row.
MAX_ORDER = 4
ORDERS = np.arange(-MAX_ORDER, MAX_ORDER + 1)
# A line of a second mode is left out, unless the light would excite it by more than this.
_MOST_NEGLECTED = 0.3
# A spectator is taken to stay below this many times its Doppler n̄ + 1.
_HOTTEST_SPECTATOR = 10
# The estimate of a sideband's coupling grows with n̄, but the true one levels off near this.
_STRONGEST_SIDEBAND = 0.5
# A line is given at least this width in rad/s, so that a tone of no strength gives no 0/0.
_LEAST_WIDTH = 1.0


class DrivenLine(NamedTuple):
    """A tone as the ion sees it, against the sideband `order` of `mode` that it drives.

    The carrier has the order 0 and no mode. `rabi` is the tone's Rabi frequency on the carrier.
    Its `detuning` is from the unshifted line, and its `phase` in radians is against that line at
    the start of the pulse.
    """

    order: int
    mode: IonMode | None
    rabi: float
    detuning: float
    phase: float
    offset: float


class _Sideband(NamedTuple):
    """One line of the spectrum, other than the carrier."""

    mode: IonMode
    order: int


class _ToneAtIon(NamedTuple):
    """A tone's Rabi frequency on the carrier, and its offset from the light-shifted carrier."""

    rabi: float
    offset: float


def aom_gain(ion: IonParameters, power: float) -> float:
    """Return the tone AOM's field per drive at a total drive `power`, relative to that at 1.

    `power` is the sum of the squared levels of the tones in the AOM. With s the saturation and
    d = √power, the field is sin(s·d) / sin s, and the gain is that over d.
    """
    saturation = ion.aom_saturation
    if not saturation:
        return 1.0
    if not power:
        return saturation / math.sin(saturation)
    return math.sin(saturation * math.sqrt(power)) / math.sin(saturation) / math.sqrt(power)


def sideband_strength(ion: IonParameters, mode: IonMode, order: int, nbar: float) -> float:
    """Return roughly a sideband's coupling over the carrier's, in a thermal state.

    For k quanta it is (η√n)ᵏ / √k!, with n = n̄ + 1 on a blue sideband and n̄ on a red one.
    """
    quanta = abs(order)
    if quanta > 1 and not ion.nonlinear:
        return 0.0
    upper_level = nbar + 1 if order > 0 else nbar
    first_order = mode.eta * math.sqrt(upper_level)
    return min(first_order**quanta / math.sqrt(math.factorial(quanta)), _STRONGEST_SIDEBAND)


def _carrier_rabi(ion: IonParameters, tone: Tone, all_tones: Sequence[Tone]) -> float:
    """Return a tone's Rabi frequency on the carrier, while the AOMs carry `all_tones`."""
    power = tone.level**2 if tone.alone else sum(other.level**2 for other in all_tones)
    # `tone_balance` is the blue field over the red one, and each tone takes half of that factor.
    balance = ion.tone_balance ** (0.5 if tone.channel == "blue" else -0.5)
    field = tone.level * tone.efficiency * aom_gain(ion, power) * balance
    return math.tau * ion.rabi_frequency * field


def _stark_shift(ion: IonParameters, rabis: Sequence[float]) -> float:
    """Return how much other atomic levels raise the resonance, given each tone's Rabi frequency.

    `ion.stark_shift` is the shift under two tones at level 1, hence the division by 2.
    """
    if not ion.rabi_frequency:
        return 0.0
    intensity = sum(rabi**2 for rabi in rabis) / (math.tau * ion.rabi_frequency) ** 2
    return math.tau * ion.stark_shift * intensity / 2


def _nearest_order(offset: float, mode: IonMode) -> int:
    """Return the order of the mode's unshifted line that is nearest to an offset."""
    return max(-MAX_ORDER, min(MAX_ORDER, round(offset / (math.tau * mode.frequency))))


class PulseSpectrum:
    """Finds the lines that a pulse drives, while 854 nm light gives D5/2 a `shift` and a `width`.

    Attributes:
        lines: The line of each tone, from red to blue.
        mode: The mode that the pulse drives, or None on the carrier.
        shift: How far the resonance is raised, by the 854 nm light and by the tones themselves.
    """

    def __init__(
        self, ion: IonParameters, pulse: Pulse, shift: float = 0.0, width: float = 0.0
    ) -> None:
        self._ion = ion
        # A line is broadened by the pulse's finite length, and by the width of D5/2.
        self._half_width = math.hypot(2 / pulse.duration, width / 2)
        tones = sorted(pulse.tones, key=lambda tone: tone.frequency)
        rabis = [_carrier_rabi(ion, tone, pulse.tones) for tone in tones]
        offsets = [math.tau * (tone.frequency - ion.carrier_frequency) for tone in tones]
        self.shift = shift + _stark_shift(ion, rabis)
        self._tones = [
            _ToneAtIon(rabi, offset - self.shift)
            for rabi, offset in zip(rabis, offsets, strict=True)
        ]
        # A lone tone dresses the spin, which pulls the sidebands inward: sideband k is resonant
        # where √(offset² + Ω²) = |k|·ω. `_dressing` is that Ω, or 0 if the effect is left out.
        self._dressing = 0.0
        if len(tones) == 1 and ion.off_resonant_carrier:
            self._dressing = rabis[0]

        self.mode: IonMode | None
        if len(tones) == 1:
            self.mode, order = self._strongest_line(self._tones[0])
            orders = [order]
        else:
            self.mode = self._pushed_mode()
            orders = [-1, 1]

        self.lines = []
        for tone, rabi, offset, order in zip(tones, rabis, offsets, orders, strict=True):
            sideband_hz = 0.0 if self.mode is None else order * self.mode.frequency
            # `beat_phase` is half the lag of the blue tone behind the red one, in turns.
            lag = ion.beat_phase if tone.channel == "blue" else -ion.beat_phase
            turns = tone.phase - lag - (ion.carrier_frequency + sideband_hz) * pulse.start
            detuning = offset - math.tau * sideband_hz
            self.lines.append(
                DrivenLine(order, self.mode, rabi, detuning, math.tau * turns, offset)
            )

    def _order(self, tone: _ToneAtIon, mode: IonMode) -> int:
        """Return the order of the mode's sideband that is nearest, or 0 if the carrier is."""
        if not mode.eta or _nearest_order(tone.offset, mode) == 0:
            return 0
        dressed_offset = math.copysign(math.hypot(tone.offset, self._dressing), tone.offset)
        return _nearest_order(dressed_offset, mode)

    def _excitation(
        self, tone: _ToneAtIon, sideband: _Sideband, nbar: float, half_width: float = _LEAST_WIDTH
    ) -> float:
        """Return roughly the largest share of the ion that a tone moves on one sideband.

        It is the Lorentzian Ω² / (Ω² + δ² + half_width²), with Ω the sideband's Rabi frequency at
        `nbar`.
        """
        mode, order = sideband
        coupling = tone.rabi * sideband_strength(self._ion, mode, order, nbar)
        detuning = math.hypot(tone.offset, self._dressing) - math.tau * abs(order) * mode.frequency
        return coupling**2 / (coupling**2 + detuning**2 + half_width**2)

    def _nearest_sidebands(self, tone: _ToneAtIon) -> list[_Sideband]:
        """Return each mode's sideband that is nearest to a tone, unless the carrier is nearer."""
        sidebands = []
        for mode in self._ion.modes:
            order = self._order(tone, mode)
            if order != 0:
                sidebands.append(_Sideband(mode, order))
        return sidebands

    def _strongest_line(self, tone: _ToneAtIon) -> tuple[IonMode | None, int]:
        """Return the mode and order of the line that a tone excites most, at the Doppler n̄."""
        sidebands = self._nearest_sidebands(tone)
        if not sidebands:
            return None, 0
        return max(sidebands, key=lambda line: self._excitation(tone, line, line.mode.doppler_nbar))

    def _pushed_mode(self) -> IonMode:
        """Return the mode on whose first red and blue sidebands two tones lie."""
        red, blue = self._tones
        candidates = [
            mode
            for mode in self._ion.modes
            if self._order(red, mode) == -1 and self._order(blue, mode) == 1
        ]
        if not candidates:
            _, red_order = self._strongest_line(red)
            _, blue_order = self._strongest_line(blue)
            raise NotEmulated(
                "two 729 nm tones are emulated only near the red and the blue sideband of one "
                f"mode; these are nearest to orders {red_order} and {blue_order}"
            )
        # Choose among several modes by half the tones' difference, which ignores a common detuning.
        half_beat = _ToneAtIon(red.rabi, (blue.offset - red.offset) / 2)
        return max(candidates, key=lambda mode: self._excitation(half_beat, _Sideband(mode, 1), 0))

    @property
    def may_drive_second_mode(self) -> bool:
        """Whether the light would also drive another mode, if that were very hot."""
        nbars = [_HOTTEST_SPECTATOR * (mode.doppler_nbar + 1) for mode in self._ion.modes]
        return self._second_sideband(nbars) is not None

    def _second_sideband(self, nbars: Sequence[float]) -> tuple[_ToneAtIon, _Sideband] | None:
        """Return a tone that also drives a sideband of another mode, and that sideband, if any."""
        if self.mode is None:
            return None
        for mode, nbar in zip(self._ion.modes, nbars, strict=True):
            if mode is self.mode:
                continue
            for tone in self._tones:
                order = self._order(tone, mode)
                if order == 0:
                    continue
                sideband = _Sideband(mode, order)
                if self._excitation(tone, sideband, nbar, self._half_width) > _MOST_NEGLECTED:
                    return tone, sideband
        return None

    def refuse_second_mode(self, nbars: Sequence[float]) -> None:
        """Raise NotEmulated if the light also drives another mode, given each mode's n̄ now."""
        second = self._second_sideband(nbars)
        if self.mode is None or second is None:
            return
        tone, sideband = second
        raise NotEmulated(
            f"729 nm light {tone.offset / math.tau / 1e6:+.4f} MHz from the carrier drives both "
            f"the mode {self.mode.name} and sideband {sideband.order:+} of {sideband.mode.name}, "
            "and only one mode at a time is emulated: use weaker light or another sideband, "
            "or move the trap's frequencies apart"
        )


@functools.lru_cache(maxsize=128)
def couplings(eta: float, nonlinear: bool, levels: int) -> Floats:
    """Return the coupling of each level n to n + order, with one row for each of `ORDERS`.

    The shape is (order, n). A coupling is a Rabi frequency over that of the ground state's carrier,
    and is 0 where n + order is negative.
    """
    table = np.zeros((len(ORDERS), levels))
    for row, order in zip(table, ORDERS.tolist(), strict=True):
        lowest = max(-order, 0)
        row[lowest:] = fock.elements(eta, nonlinear, levels, abs(order))[: levels - lowest]
    return table


def light_shifts(ion: IonParameters, line: DrivenLine, levels: int, width: float = 0.0) -> Floats:
    """Return how far the other lines of its mode raise the sideband that a lone tone drives.

    There is one value for each pair of levels, by the lower n of the two. `width` is that of D5/2.
    """
    mode = line.mode
    assert mode is not None
    detunings = line.offset - math.tau * mode.frequency * ORDERS
    detunings[line.order + MAX_ORDER] = math.inf  # The driven line does not shift itself.
    # A line of coupling c at the detuning δ raises the bright level by c²·Ω²δ / (4δ² + width²), and
    # lowers the dark one by as much. `weights` is that without c², for each order.
    weights = line.rabi**2 / 4 / detunings / (1 + (width / 2 / detunings) ** 2)
    # The carrier is strong enough to need all orders in its Rabi frequency.
    weights[MAX_ORDER] *= 2 / (1 + math.hypot(1, line.rabi / line.offset))
    squares = couplings(mode.eta, ion.nonlinear, levels + 2 * MAX_ORDER) ** 2
    bright_rises = weights @ squares
    # The line of order k joins the dark level n to the bright level n − k, hence the reversal.
    dark_falls = weights[::-1] @ squares
    lowest_bright = max(-line.order, 0)
    lowest_dark = max(line.order, 0)
    return -(bright_rises[lowest_bright:][:levels] + dark_falls[lowest_dark:][:levels])
