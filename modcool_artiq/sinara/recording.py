"""A lab's own pulses, in the terms of its physics, kept so that they can follow any cooling.

The `lead` is the start of the shot, which prepares the ion and cools it. A `Sequence` builds one
program of switch edges and DDS words, and its `branch` begins the next in phase with it. A level is
the 729 nm field over that at the normal setting. A sideband's `order` is negative for red and 0 for
the carrier. Durations are in seconds, detunings in Hz, and phases in radians.
"""

import cmath
import math
from collections.abc import Callable

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.model.rounds import MAX_ALPHA, MAX_ORDER
from modcool_artiq.model.timing import TONES
from modcool_artiq.pulses.tones import tone_for
from modcool_artiq.sinara.program import MAX_PROGRAM_TIME, PulseProgram
from modcool_artiq.sinara.sequence import MAX_PULSE_TIME, Sequence

MAX_STEPS = 5_000
MAX_GAPS = 15
# These bounds only catch mistakes, such as a wrong unit. The wiring sets the true limits.
_MOST_RADIANS = 1e9
_LEAST_LEVEL = 1e-4
_MOST_LEVEL = 10.0
_MOST_DETUNING = 100e6
# A level may exceed what the wiring allows by this share, which is a rounding error.
_ROUNDING = 1e-9


def _checked_radians(name: str, value: float) -> float:
    return check_number(f"{name} (rad)", value, -_MOST_RADIANS, _MOST_RADIANS)


def _checked_length(duration: float, longest: float = MAX_PULSE_TIME) -> float:
    return check_number("duration (s)", duration, 0, longest)


def _checked_detuning(detuning: float, most: float = _MOST_DETUNING) -> float:
    return check_number("detuning (Hz)", detuning, -most, most)


def _checked_exact_level(
    sequence: Sequence, level: float, tones: tuple[str, ...], order: int = 0
) -> float:
    """Return a level that will be played as given: a lower one would change the pulse's area."""
    level = check_number("level", level, 0, _MOST_LEVEL)
    # `drive` lowers the level to the most that the RF limits allow.
    most = sequence.drive(tones, level, order).level
    if most < level * (1 - _ROUNDING):
        rounded_down = math.floor(most * 1000) / 1000
        raise InputError(
            f"level {level:g} needs more than the 729 nm tones' max_amplitude: "
            f"the most for this pulse is {rounded_down:g}"
        )
    return level


def _checked_highest_level(level: float) -> float:
    """Return a level that is only an upper limit, as a weaker pulse is made longer."""
    return check_number("level", level, _LEAST_LEVEL, _MOST_LEVEL)


def _checked_order(order: int) -> tuple[int, str]:
    """Return a sideband's order, and the tone that drives it."""
    order = check_integer("order", order, -MAX_ORDER, MAX_ORDER)
    return order, tone_for(order)


class UserPulses:
    """Builds the programs of a user's pulses, which follow the cooling in `lead` coherently.

    Each gap begins a new program. `PulseSequence` documents the arguments of the pulses.
    """

    def __init__(self, lead: Sequence) -> None:
        self.lead = lead
        self._parts = [lead.branch()]

    def programs(self) -> list[tuple[int, PulseProgram]]:
        """Return (start, program) pairs. A start is in machine units from the start of the shot."""
        return [(part.origin_mu, part.program()) for part in self._parts]

    def _on(self, mode: str) -> Sequence:
        """Return the program that is being built, with its pulses acting on the named mode."""
        sequence = self._parts[-1]
        return sequence.on(sequence.calibration.mode(mode))

    def _phase_gained(self, detuning: float, origin_mu: int) -> float:
        """Return 2π × detuning × t, where t runs from the end of the lead until `origin_mu`."""
        return math.tau * detuning * (origin_mu - self._parts[0].origin_mu) * self.lead.timing.tick

    def _optical_phase(self, phase: float, order: int, detuning: float) -> float:
        """Return the phase of the light that rotates about the axis `phase`.

        It is |order|·π/2 − phase, plus what the detuning has gained before the present program.
        """
        # The ion's kick exp(iη(a + a†)) brings a factor i with each quantum.
        turned = abs(order) * math.pi / 2 - _checked_radians("phase", phase)
        return turned + self._phase_gained(detuning, self._parts[-1].origin_mu)

    def rotate(
        self, angle: float, phase: float, order: int, mode: str, detuning: float, level: float
    ) -> None:
        """Append a rotation by `angle`, at no more than `level`."""
        sequence = self._on(mode)
        order, tone = _checked_order(order)
        angle = _checked_radians("angle", angle)
        detuning = _checked_detuning(detuning)
        level = _checked_highest_level(level)
        optical = self._optical_phase(phase, order, detuning)
        if angle < 0:  # That is the same rotation about the opposite axis.
            optical += math.pi
        if order:
            sequence.rotate(order, abs(angle), optical, level, detuning, running=True)
        else:
            drive = sequence.drive((tone,), level)
            duration = abs(angle) / (math.tau * drive.rabi_frequency)
            sequence.tone(0, duration, detuning, drive.level, optical, running=True)

    def pulse(
        self, duration: float, phase: float, order: int, mode: str, detuning: float, level: float
    ) -> None:
        """Append one tone of a given length."""
        sequence = self._on(mode)
        order, tone = _checked_order(order)
        level = _checked_exact_level(sequence, level, (tone,), order)
        detuning = _checked_detuning(detuning)
        optical = self._optical_phase(phase, order, detuning)
        sequence.tone(order, _checked_length(duration), detuning, level, optical, running=True)

    def displace(
        self, size: float, direction: float, phase: float, mode: str, level: float
    ) -> None:
        """Append a spin-dependent displacement, at no more than `level`."""
        size = check_number("size", size, -MAX_ALPHA, MAX_ALPHA)
        gamma = cmath.rect(size, _checked_radians("direction", direction))
        self._on(mode).displace(
            gamma, _checked_radians("phase", phase), _checked_highest_level(level)
        )

    def force(
        self,
        duration: float,
        direction: float,
        phase: float,
        mode: str,
        detuning: float,
        level: float,
    ) -> None:
        """Append both tones, each `detuning` further from the carrier than its sideband."""
        sequence = self._on(mode)
        duration = _checked_length(duration)
        detuning = _checked_detuning(detuning, sequence.mode.frequency / 4)
        # A sequence counts the motion's phase from the start of the shot.
        direction = _checked_radians("direction", direction) - self._phase_gained(detuning, 0)
        sequence.on(sequence.mode.at_frequency(sequence.mode.frequency + detuning))
        sequence.force(
            duration,
            _checked_exact_level(sequence, level, TONES),
            direction,
            _checked_radians("phase", phase),
        )

    def repump(self, duration: float | None) -> None:
        """Append a repump, by default of the calibrated length."""
        self._parts[-1].repump(
            None if duration is None else _checked_length(duration, MAX_PROGRAM_TIME)
        )

    def wait(self, duration: float) -> None:
        """Append a time in the dark."""
        self._parts[-1].wait(_checked_length(duration, MAX_PROGRAM_TIME))

    def gap(self, duration: float) -> None:
        """End this program, and begin the next `duration` seconds later."""
        if len(self._parts) > MAX_GAPS:
            raise InputError(f"a recording holds at most {MAX_GAPS} gaps")
        between = self._parts[-1].branch().wait(_checked_length(duration, MAX_PROGRAM_TIME))
        self._parts.append(between.branch())


class Recording:
    """A user's calls in time order, kept so that they can be built again after another cooling.

    Each call is built at once, to follow `lead`, so that a bad one raises where the user makes it.
    A recording with a failed call is not `whole`, and cannot be played.
    """

    def __init__(self, lead: Sequence) -> None:
        self._pulses = UserPulses(lead)
        self._steps: list[tuple[Callable[..., None], tuple[object, ...]]] = []
        self.whole = True

    def add(self, method: Callable[..., None], *arguments: object) -> None:
        """Append a call of a method of UserPulses."""
        was_whole = self.whole
        self.whole = False  # It stays so if this step is refused.
        if len(self._steps) >= MAX_STEPS:
            raise InputError(f"a recording holds at most {MAX_STEPS} pulses and waits")
        method(self._pulses, *arguments)
        self._steps.append((method, arguments))
        self.whole = was_whole

    def after(self, lead: Sequence) -> list[tuple[int, PulseProgram]]:
        """Return the programs that follow `lead`, each with its start."""
        if not self.whole:
            raise InputError("one of the recorded pulses was refused: record them again")
        if lead is not self._pulses.lead:
            pulses = UserPulses(lead)
            for method, arguments in self._steps:
                method(pulses, *arguments)
            self._pulses = pulses
        return self._pulses.programs()
