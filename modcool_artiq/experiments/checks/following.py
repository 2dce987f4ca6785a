"""Keeping a run on the ion's frequencies, with the same steps that calibrate them."""

import math
from collections.abc import Collection, Iterable

from modcool_artiq.calibration.store import FAILED
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.flops import Rabi
from modcool_artiq.experiments.steps.graph import StepGraph
from modcool_artiq.experiments.steps.procedure import UPHEAVAL, Procedure
from modcool_artiq.experiments.steps.spin import Carrier
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.upkeep import UPKEEP

# A value is measured in full when a quick look finds it this many standard errors away.
_SIGMAS = 3.0
# The force is looked at when a Doppler n̄ is this many errors from the stored one.
NOTICEABLE_ERRORS = 2.0
# A value is looked at again after this share of its lifetime, but no sooner than these seconds.
_SHARE_OF_LIFETIME, _SHORTEST_INTERVAL = 0.25, 30.0
# A value that is due within these seconds is taken with the others, to break into the scans less.
_NEARLY_DUE = 20.0
# Between two looks the scans get at least these seconds, and this many times as long as the last
# look took. Looks are slow with a mains trigger.
_SHORTEST_STRETCH, _SCANS_PER_LOOK = 20.0, 3
# A run that ends within these seconds of its last look needs no other.
_JUST_CHECKED = 20.0
# The seconds that a full measurement may spend on more data. The user is waiting for another.
_EXTRA_TIME = 10.0
# A run may be taken just because the ion's temperature has changed, so the steps do not rely on it.
_TEMPERATURE_DOUBT = 0.5
# A carrier flop with less contrast than this shows an ion that optical pumping has not prepared.
_LEAST_CONTRAST = 0.96
# The search for a mode's line reaches about this many Hz.
_SEARCH_RANGE = 150e3


def _text(name: str, value: float) -> str:
    return f"{value:.7g} {QUANTITIES[name].unit}".strip()


def advice(mode: str) -> str:
    """Return how to have a mode's values checked. Autocalibrate leaves out those not named."""
    if mode == AXIAL:
        return "Run Autocalibrate"
    return f"Run Autocalibrate with modes={mode}"


def check_neighbours(session: Session, mode: str) -> None:
    """Rule out a result on a line that may belong to a neighbouring mode which was not found."""
    known, now = session.calibration, session.apparatus.now()
    for other in known.modes:
        distance = abs(known.modes[other].frequency - known.modes[mode].frequency)
        health = session.store.health_of(names_of(other).frequency, now)
        if other != mode and distance < _SEARCH_RANGE and health.state == FAILED:
            session.checks.fail(
                f"the line of {mode} may be that of {other}, whose calibration has failed: "
                f"{health.note}"
            )


class Follower:
    """Looks at some values before a run's scans, at intervals during them, and after them.

    The run plays its pulses with what is found, but nothing is stored. The values in `fixed` are
    the user's choice for this run, so they are only checked. Each step measures one value.
    """

    def __init__(self, session: Session, values: Iterable[str], fixed: Collection[str]) -> None:
        self._session, self._fixed = session, fixed
        self._graph = StepGraph(session.aside(), extra_time=_EXTRA_TIME)
        self._steps = [self._step(name) for name in values]
        self._found: Calibration = session.calibration
        self._looked_at: dict[Procedure, float] = {}
        self._next_look = math.inf
        # The standard error of the last look at each value, in the terms of its `Upkeep`.
        self.errors: dict[str, float] = {}

    def _step(self, name: str) -> Procedure:
        step = self._graph.that_measures(name)
        step.temperature_doubt = _TEMPERATURE_DOUBT
        return step

    def is_due(self) -> bool:
        """Tell whether it is time for another look."""
        return self._session.apparatus.now() >= self._next_look

    def refresh(self) -> None:
        """Look at every value that is due or nearly so, and decide when to look next."""
        began = self._session.apparatus.now()
        self._follow_in_turn(
            [step for step in self._steps if self._due(step) <= began + _NEARLY_DUE]
        )
        ended = self._session.apparatus.now()
        first_due = min(map(self._due, self._steps), default=math.inf)
        stretch = max(_SHORTEST_STRETCH, _SCANS_PER_LOOK * (ended - began))
        self._next_look = max(first_due, ended + stretch)

    def begin(self) -> dict[str, float]:
        """Take the first look, and return the values that the run must use in place of its own."""
        before = self._session.calibration.flat_values()
        self.refresh()
        after = self._session.calibration.flat_values()
        changes = {name: value for name, value in after.items() if value != before[name]}
        self._session.record.set(changes, "calibration")
        return changes

    def finish(self) -> None:
        """Take the last look, which shows whether a value has jumped during the last scans."""
        self._next_look = math.inf
        now = self._session.apparatus.now()
        self._follow_in_turn([s for s in self._steps if now - self._looked_at[s] > _JUST_CHECKED])

    def note_temperature(self, name: str, nbar: float) -> None:
        """Take the Doppler n̄ that the run has measured, by which the steps size their pulses."""
        self._found = self._found.replace(**{name: nbar})

    def check_force(self, mode: str) -> bool:
        """Look once at the force, which sets the scale of n̄, and tell whether it still holds."""
        step = self._step(names_of(mode).eta)
        finding, is_new = self._look(step)
        if finding.problem or not is_new or not self._is_far(step, self._found, finding):
            return True
        name = step.values[0]
        cause = (
            f"the force has changed, and with it the scale of n̄: {name} is "
            f"{finding.estimates[name].value:.4f}, and not {getattr(self._found, name):.4f}. "
            f"{advice(step.mode_name)}"
        )
        self._session.checks.fail(cause, {name} - set(self._fixed))
        return False

    def _interval(self, step: Procedure) -> float:
        name = step.values[0]
        lifetime = UPKEEP[name].lifetime * min(step.leeway(name), 1.0)
        return max(_SHARE_OF_LIFETIME * lifetime, _SHORTEST_INTERVAL)

    def _due(self, step: Procedure) -> float:
        """Return when a value should next be looked at."""
        return self._looked_at.get(step, -math.inf) + self._interval(step)

    def _look(self, step: Procedure) -> tuple[Finding, bool]:
        """Return what a step finds, and whether that is a new value, measured in full."""
        name = step.values[0]
        try:
            finding = step.glance(self._found)
        except InputError as error:
            return Finding(problem=str(error)), False
        if not finding.problem:
            value, noise = finding.estimates[name]
            if abs(value - getattr(self._found, name)) <= _SIGMAS * noise:
                return finding, False
        return step.measure_from(self._found, rough=bool(finding.problem)), True

    def _is_far(
        self, step: Procedure, old: Calibration, new: Finding, tolerances: float = 1
    ) -> bool:
        """Tell whether a value has certainly moved, and by more than so many `tolerances`."""
        name = step.values[0]
        before, (after, error) = getattr(old, name), new.estimates[name]
        beyond = UPKEEP[name].distance(before, after) > tolerances * step.tolerance(name)
        return beyond and abs(after - before) > _SIGMAS * error

    def _follow_in_turn(self, steps: list[Procedure]) -> None:
        for step in steps:
            problem = self._follow(step)
            # The carrier's line also fades if its pulse is far from a π pulse.
            if problem and isinstance(step, Carrier) and self._power_has_changed():
                problem = self._follow(step)
            if problem:
                name = step.values[0]
                cause = f"{name} could not be confirmed: {problem}. {advice(step.mode_name)}"
                self._session.checks.fail(cause, [name])
                del self._steps[self._steps.index(step) :]  # The later steps rest on this one.
                return

    def _power_has_changed(self) -> bool:
        before = self._found.rabi_frequency
        for step in self._steps:
            if isinstance(step, Rabi):
                self._follow(step)
        return self._found.rabi_frequency != before

    def _follow(self, step: Procedure) -> str:
        """Look at one value, and act on any change. Return why it was not found, if it was not."""
        session, name = self._session, step.values[0]
        intervals = (session.apparatus.now() - self._due(step)) / self._interval(step) + 1
        finding, is_new = self._look(step)
        self._looked_at[step] = session.apparatus.now()
        if finding.problem:
            return finding.problem
        value, error = finding.estimates[name]
        self.errors[name] = UPKEEP[name].distance(value, value + error)
        session.record.set({name: value, f"{name}_err": error}, "checks")
        if isinstance(step, Rabi):
            self._check_preparation(step)
        if not is_new:
            return ""
        # Drift has had longer if the run has paused, and has had for ever before the first look.
        if self._is_far(step, self._found, finding, tolerances=UPHEAVAL * max(intervals, 1)):
            before = _text(name, getattr(self._found, name))
            cause = f"{name} jumped from {before} to {_text(name, value)} during the run"
            session.checks.fail(cause, [name])
        self._found = self._found.replace(**{name: value})
        self._adopt(step, finding)
        return ""

    def _adopt(self, step: Procedure, finding: Finding) -> None:
        session, name = self._session, step.values[0]
        value = finding.estimates[name].value
        if name in self._fixed:
            if self._is_far(step, session.calibration, finding):
                given = _text(name, getattr(session.calibration, name))
                session.checks.fail(f"{name} is {_text(name, value)}, and override gives {given}")
            return
        session.calibration = session.calibration.replace(**{name: value})
        stored = session.store.current(ignore_refused=True)
        if self._is_far(step, stored, finding):
            text = (
                f"{name} is {_text(name, value)}, and not the stored "
                f"{_text(name, getattr(stored, name))}, which this run allows for. "
                f"{advice(step.mode_name)}"
            )
            session.checks.warn(name, text, [name])

    def _check_preparation(self, step: Procedure) -> None:
        """An ion in the other Zeeman level stays bright, and so passes for a colder one."""
        fit = step.last_scans[0].fit
        if fit.ok and fit.values["contrast"] + _SIGMAS * fit.errors["contrast"] < _LEAST_CONTRAST:
            self._session.checks.fail(
                f"a carrier flop reaches only {fit.values['contrast']:.0%} of the ions, so optical "
                "pumping does not prepare them all; check the σ+ beam, and run RepumpTime",
                ["pump_rate"],
                subject="preparation",
            )
