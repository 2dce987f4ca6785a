"""The kernels that every shot shares: set-up, DMA recording, Doppler cooling, the safe state.

A program is a fixed list of switch edges and DDS words, and a trace is a program that has been
recorded for DMA. An open switch blocks its beam's RF, and a closed one passes it. The wiring says
which channel drives which beam, and its `survey` holds those devices. Shots start at multiples of
`grid_mu` machine units, so that the beat between the two 729 nm tones has the same phase in each.

`outputs.claim` turns all beams off, reads each DDS back, and returns a bit for each beam whose DDS
does not answer properly. `outputs.configure` then sets the attenuators, and keeps those beams off.
"""

from modcool_artiq.hardware import inputs
from modcool_artiq.hardware.outputs import Outputs
from modcool_artiq.hardware.rtio import Rtio
from modcool_artiq.language import (
    HasEnvironment,
    RTIOUnderflow,
    at_mu,
    delay_mu,
    int32,
    int64,
    kernel,
    now_mu,
    portable,
)
from modcool_artiq.wiring.channels import Survey

# ARTIQ's DMA handle: epoch, duration, address, and whether the trace is distributed.
Handle = tuple[int32, int64, int32, bool]

IDLE_TRACE = "modcool_idle"
# A shot's lead is its state preparation and cooling. Its probe is the pulses and detection that
# follow.
LEAD_TRACE = "modcool_lead"
PROBE_TRACE = "modcool_probe"
# On top of break_realtime's slack, for a program that the CPU itself plays.
_CPU_SLACK_MU = 200_000


class Rig:
    """The devices of one wiring. A kernel may hold only one.

    Many methods take the `idle` program, which turns 729 nm off and Doppler cooling on, as its
    words and its length in machine units.
    """

    kernel_invariants = {"core", "dma", "rtio", "outputs", "pmt", "trigger", "triggered", "grid_mu"}

    def __init__(self, environment: HasEnvironment, survey: Survey, mains_trigger: bool) -> None:
        self.core = environment.get_device("core")
        self.dma = environment.get_device("core_dma")
        self.outputs = Outputs(environment, survey)
        self.pmt = inputs.pmt(environment, survey)
        self.rtio = Rtio(environment, self.pmt)
        self.trigger = inputs.trigger(environment, survey, mains_trigger)
        self.triggered, self.grid_mu = bool(mains_trigger), survey.grid_mu

    @kernel
    def setup(self, idle: list[int32], idle_mu: int32) -> None:
        """Drop all queued events, take over our channels, and record the idle program."""
        self.rtio.reset()
        self.take_over(idle, idle_mu)
        self.record(IDLE_TRACE, idle, idle_mu)

    @kernel
    def take_over(self, idle: list[int32], idle_mu: int32) -> None:
        """Bring our channels from any state into the idle one.

        Raise DdsNotReady if a beam has had to stay off.
        """
        self.rest(idle, idle_mu)
        self.outputs.check()
        # An EEPROM is slow, and its values matter only to phases, so the ion is cooled meanwhile.
        self.outputs.ad9910s.read_sync_data()
        self.core.break_realtime()
        self.pmt.configure()
        self.trigger.configure()

    @kernel
    def record(self, name: str, words: list[int32], duration_mu: int32) -> None:
        """Record a program for DMA. This invalidates every DMA handle."""
        with self.dma.record(name):
            self.outputs.play(words, duration_mu)

    @portable
    def doppler_cool(self, idle: Handle, duration_mu: int32, triggered: bool) -> None:
        """Doppler cool, await the trigger if `triggered`, and align the cursor for DMA."""
        self.core.break_realtime()
        # Playback off the coarse clock would shift DDS phases by a SYNC_CLK period.
        at_mu((now_mu() + 7) & ~7)
        self.dma.playback_handle(idle)
        end_mu = now_mu() + duration_mu
        if triggered:
            at_mu(end_mu)
            self.trigger.wait()
            end_mu = now_mu()
        at_mu(end_mu + -end_mu % self.grid_mu)  # The next multiple of `grid_mu`.

    @kernel
    def rest(self, idle: list[int32], idle_mu: int32) -> None:
        """From any state, turn 729 nm off and each cooling beam on whose channel answers.

        We first try without a reset, which would drop the experiment's own events and inputs.
        """
        try:
            if self._rest_without_reset(idle, idle_mu):
                return
        except RTIOUnderflow:
            pass
        try:
            self._rest_after_reset(idle, idle_mu)
        except RTIOUnderflow:  # One fault must not leave the ion in the dark.
            self._rest_after_reset(idle, idle_mu)

    @kernel
    def _rest_without_reset(self, idle: list[int32], idle_mu: int32) -> bool:
        """Do as `rest`, unless an SPI bus may hold an unread answer; tell whether we did.

        Such an answer makes every later one wrong, so there is none if all the chips read back.
        """
        if self.outputs.claim() != 0:
            return False
        self.outputs.configure(0)
        self.settle(idle, idle_mu)
        return True

    @kernel
    def _rest_after_reset(self, idle: list[int32], idle_mu: int32) -> None:
        """Do as `rest` after an RTIO reset, leaving off any beam whose DDS does not answer."""
        self.rtio.wait_and_reset()  # This drops any unread answer.
        beams_to_keep_off = self.outputs.claim()
        self.outputs.configure(beams_to_keep_off)
        self.settle(idle, idle_mu)

    @kernel
    def darken(self) -> None:
        """From any state, turn every beam off by opening its switch, and wait for that."""
        self.rtio.reset()
        self.outputs.darken()
        self.core.wait_until_mu(now_mu())

    @kernel
    def settle(self, idle: list[int32], idle_mu: int32) -> None:
        """Play the idle program without DMA, and wait for it. After a fault, use `rest`."""
        self.core.break_realtime()
        delay_mu(_CPU_SLACK_MU)
        self.outputs.play(idle, idle_mu)
        self.core.wait_until_mu(now_mu())
