"""What all the cooling sequences of one run share: the channels, their state and the DMA memory.

A program is a fixed list of switch edges and DDS words, and a trace is a program that has been
recorded for DMA. `idle` is the words of the program that turns 729 nm off and Doppler cooling on,
and `idle_mu` is its length in machine units. An `owner` is a `CoolingSequence`, and the `rig` holds
the devices.
"""

from modcool_artiq.hardware import inputs
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.traces import Eraser, TraceBudget, trace_name
from modcool_artiq.language import HasEnvironment, int32, kernel, portable
from modcool_artiq.sinara.program import PulseProgram
from modcool_artiq.wiring.channels import Survey

# The value of `Stage.cooled` when no sequence's cooling or pulses were the last thing played.
NOBODY = -1


class Stage:
    """The devices and DMA traces that all the cooling sequences of one run share.

    So one set-up serves them all, and a fault in one sequence's shot is mended before another's.
    `recorded` tells whether the core device holds our traces, and `setups` counts how often they
    have been recorded. `intact` tells whether all that we began to play was played whole. `cooled`
    is the number of the sequence whose cooling or pulses were the last thing played.
    """

    kernel_invariants = {"core", "rig", "eraser", "first_traces", "names", "words", "durations_mu"}

    def __init__(self, environment: HasEnvironment, survey: Survey) -> None:
        self.core = environment.get_device("core")
        self._environment, self.survey = environment, survey
        self.rig = Rig(environment, survey, mains_trigger=False)
        self.eraser = Eraser(environment)
        self._programs: dict[object, list[PulseProgram]] = {}
        self.recorded = self.intact = False
        self.setups, self.cooled = 0, NOBODY

    def enrol(self, owner: object, mains_trigger: bool) -> int:
        """Register a sequence, and return its number, which is the same at each call."""
        if mains_trigger:
            self.rig.trigger = inputs.trigger(self._environment, self.survey, True)
        self._programs.setdefault(owner, [])
        return list(self._programs).index(owner)

    def budget(self, owner: object) -> TraceBudget:
        """Return the DMA memory that the other sequences leave for this one."""
        others = (held for other, held in self._programs.items() if other is not owner)
        return TraceBudget(program for held in others for program in held)

    def hold(self, owner: object, programs: list[PulseProgram]) -> None:
        """Take the programs that `setup` is to record for a sequence, in place of earlier ones."""
        self._programs[owner] = programs
        # All sequences' programs go into one list. This is the index of each sequence's first.
        self.first_traces: list[int] = []
        every: list[PulseProgram] = []
        for held in self._programs.values():
            self.first_traces.append(len(every))
            every += held
        self.names = [trace_name(number) for number in range(len(every))]
        self.words = [list(program.words) for program in every]
        self.durations_mu = [program.duration_mu for program in every]
        self.recorded = self.intact = False

    @portable
    def trace(self, sequence: int32, index: int32) -> str:
        """Return the name of a trace, by its sequence's number and its place in `hold`."""
        return self.names[self.first_traces[sequence] + index]

    @kernel
    def setup(self, idle: list[int32], idle_mu: int32) -> None:
        """Take over our channels, and record every sequence's traces."""
        self.recorded, self.cooled = False, NOBODY
        self.setups += 1
        self.rig.rtio.reclaim()
        self.rig.take_over(idle, idle_mu)
        self.eraser.erase_all()
        for i in range(len(self.names)):
            self.rig.record(self.names[i], self.words[i], self.durations_mu[i])
        self._discard_inputs()
        self.recorded = self.intact = True

    @kernel
    def _discard_inputs(self) -> None:
        self.rig.pmt.discard()
        self.rig.trigger.discard()
        self.core.break_realtime()

    @kernel
    def begin(self, idle: list[int32], idle_mu: int32) -> None:
        """Make the channels ready before a sequence plays anything that could turn a beam on.

        This sets up if the traces are not recorded, and restores the channels if an exception has
        broken off the last playing. It leaves `intact` false, for the caller to set once it has
        played.
        """
        self.cooled = NOBODY
        if not self.recorded:
            self.setup(idle, idle_mu)
        elif not self.intact:
            self.rig.rest(idle, idle_mu)
            self.rig.outputs.check()
            self._discard_inputs()
        self.intact = False

    @kernel
    def finish(self, idle: list[int32], idle_mu: int32) -> None:
        """From any state, turn 729 nm off and Doppler cooling on, and wait for the timeline."""
        intact = self.intact
        self.intact = False
        self.cooled = NOBODY
        self.rig.rest(idle, idle_mu)
        self.intact = intact and self.rig.outputs.unknown == 0
