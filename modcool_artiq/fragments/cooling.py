"""The cooling as an ndscan fragment, planned anew on the host whenever a parameter changes.

A schedule is a list of cooling rounds. A modular round measures each quadrature of the motion by a
displacement of size ε, and corrects it by one of size α. The lead is the program that begins a
shot: it prepares the ion and plays the schedule. `_Replanned` records its lead for DMA again when
the schedule changes, or when the `stage`, which holds the run's devices and traces, has been set up
anew. `_rest` turns Doppler cooling on while the kernel waits for the host.
"""

import functools
import inspect

from ndscan.experiment import FloatParam, Fragment, IntParam, StringParam

from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, STRATEGIES
from modcool_artiq.hardware.pulse_sequence import STALE, PulseSequence
from modcool_artiq.language import int32, kernel, portable
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

# This many plans are remembered, since a scan comes back to its points.
_MOST_REMEMBERED = 256
# Rounds, n̄, strategy, modes, target, duration, sideband pulses, and the scales of α and ε.
Request = tuple[int32, float, str, str, float, float, int32, float, float]


class _Replanned(PulseSequence):
    """Gets its one schedule from the host, since ndscan does not tell a scan's points ahead."""

    def start(self, request: Request) -> None:
        """Take up the present calibration, and refuse now a first point that cannot be played."""
        self.load(Schedule(()))
        self._plans = functools.lru_cache(_MOST_REMEMBERED)(self._plan)
        self._lead_for = functools.lru_cache(_MOST_REMEMBERED)(self._build_lead)
        self.lead_made_in_setup = STALE
        self._replan(request)

    def _plan(
        self,
        rounds: int,
        nbar: float,
        strategy: str,
        modes: str,
        target: float,
        duration: float,
        sideband_pulses: int,
    ) -> Schedule:
        """Plan a schedule. An ndscan parameter cannot be None, so 0 stands for "not given"."""
        options = {
            "modes": modes,
            "target": target,
            "duration": duration,
            "sideband_pulses": sideband_pulses,
        }
        given = {name: value for name, value in options.items() if value}
        return self._planned(self._calibration, rounds, nbar or None, strategy, given)

    def _build_lead(self, request: Request) -> Sequence:
        """Return the start of a shot, which prepares the ion and cools it as requested."""
        *plan_settings, alpha_scale, epsilon_scale = request
        schedule = self._plans(*plan_settings)
        if (alpha_scale, epsilon_scale) != (1, 1):
            schedule = schedule.scaled(alpha_scale, epsilon_scale)
        lead = Sequence(self.stage.survey, self._calibration).prepare().cool(schedule.rounds)
        lead.program()  # This refuses a sequence that is too long.
        return lead

    def _replan(self, request: Request) -> bool:
        """Take up the schedule that `request` asks for, and tell whether it is a new one."""
        before = self._leads
        self._leads = [self._lead_for(request)]
        return self._leads != before

    def _get_lead(self) -> tuple[list[int32], int32]:
        """Return the lead to the kernel, as its words and its length in machine units."""
        program = self._leads[0].program()
        return list(program.words), program.duration_mu

    @kernel
    def choose(self, request: Request) -> None:
        """Let the next `cool` play the schedule that `request` asks for."""
        self._rest()
        if self._replan(request):
            self.lead_made_in_setup = self.made_in_setup = STALE
        self.core.break_realtime()

    @kernel
    def _make(self) -> None:
        """Record the lead for DMA if its trace is out of date, and then the user's pulses."""
        if self.lead_made_in_setup != self.stage.setups:
            words, duration_mu = self._get_lead()
            self.rig.record(self.stage.trace(self.number, self.lead_indices[0]), words, duration_mu)
            self.lead_made_in_setup = self.stage.setups
        self._make_pulses()


def _sets_nothing_up(fragment: Fragment) -> bool:
    """Tell whether a fragment and all within it, apart from ours, keep ndscan's empty set-up.

    That is, none of them overrides `host_setup` or `device_setup`.
    """
    methods = (inspect.getattr_static(fragment, name) for name in ("host_setup", "device_setup"))
    owners = (Fragment.__module__, f"{__package__}.")
    if not all(method.__module__.startswith(owners) for method in methods):
        return False
    return all(_sets_nothing_up(inner) for inner in fragment._subfragments)


class CoolingFragment(Fragment):
    """Doppler cooling, state preparation and cooling rounds, with every setting scannable.

    `sequence` is its PulseSequence. The fragment plans it, sets it up and finishes it.
    """

    kernel_invariants = {"core", "sequence"}

    def __init__(self, parent: Fragment, *args: object, **kwargs: object) -> None:
        self._parent = parent
        super().__init__(parent, *args, **kwargs)

    def build_fragment(self, mains_trigger: bool = False) -> None:
        self.core = self.get_device("core")
        self.sequence = _Replanned(self, mains_trigger)
        add = self.setattr_param
        add("rounds", IntParam, "Cooling rounds", 8, max=MAX_ROUNDS)
        add("nbar", FloatParam, "n̄ to plan from (0: calibrated)", 0.0, min=0.0, max=MAX_PLAN_NBAR)
        add("strategy", StringParam, f"Strategy ({', '.join(STRATEGIES)})", repr(DEFAULT_STRATEGY))
        add("modes", StringParam, "Modes to cool", repr(AXIAL))
        add("target", FloatParam, "Target n̄ (0: none)", 0.0, min=0.0, step=0.01)
        add("duration", FloatParam, "Time to cool in (0: none)", 0.0, min=0.0, unit="us")
        add("sideband_pulses", IntParam, "Red-sideband pulses after the rounds", 0, max=MAX_ROUNDS)
        add("alpha_scale", FloatParam, "Factor on every α", 1.0, min=0.0, step=0.05)
        add("epsilon_scale", FloatParam, "Factor on every ε", 1.0, min=0.0, step=0.05)

    @portable
    def _request(self) -> Request:
        return (
            self.rounds.get(),
            self.nbar.get(),
            self.strategy.get(),
            self.modes.get(),
            self.target.get(),
            self.duration.get(),
            self.sideband_pulses.get(),
            self.alpha_scale.get(),
            self.epsilon_scale.get(),
        )

    def _comes_first(self) -> bool:
        """Tell whether no other fragment can have queued an event before our `device_setup`.

        Only then may we reset RTIO, which drops queued events. The cursor cannot tell us: it may be
        far ahead because this experiment has queued an oven's pulse, or because an earlier kernel
        left it so.
        """
        if len(self._fragment_path) != 1:  # Deeper down, we may be in a subscan of a running point.
            return False
        return self not in self._parent._detached_subfragments and _sets_nothing_up(self._parent)

    def host_setup(self) -> None:
        self.may_reset = self._comes_first()
        self.sequence.start(self._request())
        self.set_dataset("emulated", self.get_device(DEVICE).emulated)
        super().host_setup()

    @kernel
    def device_setup(self) -> None:
        # ndscan's scan kernel does not reset RTIO. Another cooling fragment may have set up by now.
        if self.may_reset and not self.sequence.stage.recorded:
            self.sequence.rig.rtio.reset()
        self.may_reset = False
        self.device_setup_subfragments()
        self.sequence.choose(self._request())

    @kernel
    def device_cleanup(self) -> None:
        self.sequence.finish()
        self.device_cleanup_subfragments()
