"""A pulse list that is encoded for one crate as it is built.

`PulseBuilder` has the methods that append pulses, and calls `_on_pulse` with each. The encoder
turns them into a program, which is the timed switch edges and DDS words that a kernel plays. The
`survey` holds the devices behind each beam. The tones are the two 729 nm beams, and COMMON is an
AOM that both pass. A level is a beam's optical field over that at its normal setting.
"""

from typing import Self

from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.timing import COARSE_MU, COMMON, TONES
from modcool_artiq.pulses.builder import PulseBuilder
from modcool_artiq.pulses.pulse_list import OFF, Pulse
from modcool_artiq.sinara.program import Encoder, PulseProgram
from modcool_artiq.sinara.timing import timing_of
from modcool_artiq.wiring.channels import Survey

# The longest single 729 nm pulse, in seconds. A longer one is surely a mistake of units.
MAX_PULSE_TIME = 10e-3


class Sequence(PulseBuilder):
    """Builds one program of a shot, for the channels that a `survey` has found.

    A pulse that the crate cannot play raises InputError at the call that appends it.
    """

    def __init__(self, survey: Survey, calibration: Calibration, **changes: float) -> None:
        super().__init__(calibration.with_timing(timing_of(survey)), **changes)
        self._survey = survey
        self._encoder = Encoder(survey, self.timing)
        self._program: PulseProgram | None = None

    def program(self) -> PulseProgram:
        """Finish the sequence, and return its program."""
        if self._program is None:
            self._program = self._encoder.program(self.finish())
        return self._program

    def branch(self) -> Self:
        """Finish this program, and return a new sequence that follows it in phase with the ion."""
        self.program()
        after = super().branch()
        after._encoder = Encoder(self._survey, self.timing, after.origin_mu)
        after._program = None
        return after

    def idle(self) -> Self:
        """From any state, turn 729 nm off and Doppler cooling on, with every DDS set."""
        channels, timeline = self._survey.channels, self.timeline
        for switch in self._encoder.laser_gates:
            self._encoder.switch(switch, timeline.now_mu, on=False)
        if COMMON in channels and not self.timing.common_gates:
            self.darken(COMMON)
        for beam in ("pump", "detection"):
            if beam in channels:
                self.darken(beam)
        for beam, channel in channels.items():
            if beam in TONES:
                timeline.tune(beam, OFF)
            elif channel.dds and channel.switch:
                timeline.tune(beam, self.normal_setting(beam))
            # `held` is a card's own RF switch on a beam that an external switch gates. It is closed
            # here, to pass the RF, and stays closed.
            if channel.held:
                timeline.now_mu += COARSE_MU
                self._encoder.switch(channel.held, timeline.now_mu, on=True)
        for beam in ("repump_866", "doppler", "repump_854"):
            if beam in channels:
                self.light(beam)
        return self

    def _on_pulse(self, pulse: Pulse) -> None:
        self._encoder.add(pulse)

    def _check_length(self, duration: float) -> None:
        if not 0 <= duration <= MAX_PULSE_TIME:
            raise InputError(
                f"a 729 nm pulse would last {duration * 1e3:.4g} ms; 0 to "
                f"{MAX_PULSE_TIME * 1e3:g} ms is allowed"
            )

    def _turn_on_weak_854(self, level: float) -> None:
        if not self._survey.can_dim("repump_854"):
            raise InputError(
                "continuous cooling needs weak 854 nm light, and only an AD9910 can set its "
                "level: use sideband pulses, or put repump_854 on an AD9910"
            )
        super()._turn_on_weak_854(level)
