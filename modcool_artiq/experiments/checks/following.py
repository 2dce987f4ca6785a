"""Keeping a run on the ion's frequencies, with the same steps that calibrate them.

To follow a calibration value is to measure it again at intervals during a run, and to play the
run's pulses with the result. Each such measurement is a look. A step is the calibration measurement
of a value. The `session` is the run's access to the apparatus, the calibration and the datasets. To
rule out a run is to mark its result as not ok; the run still goes on.

A value's tolerance is how far it may be off, and its lifetime is how long a measurement of it stays
good. Upkeep units are a value's own SI unit, or the change of its logarithm if its tolerance is
relative (0.02 is then about 2 %).
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from modcool_artiq.calibration.store import HealthState
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.findings import Estimate, Finding, fitted
from modcool_artiq.experiments.steps.flops import RabiStep
from modcool_artiq.experiments.steps.graph import StepGraph
from modcool_artiq.experiments.steps.judging import LARGE_MOVE
from modcool_artiq.experiments.steps.measuring import StepEffort, StepMeasurement
from modcool_artiq.experiments.steps.spin import CarrierStep
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.upkeep import UPKEEP

# A change by this many standard errors is taken to be real.
_CERTAIN_ERRORS = 3.0
# The force is looked at when a Doppler n̄ is this many standard errors from the stored one.
NOTICEABLE_ERRORS = 2.0

# A value is looked at again after this share of its lifetime.
_SHARE_OF_LIFETIME = 0.25
# However short its lifetime, a value is not due again for this many seconds.
_SHORTEST_INTERVAL = 30.0
# Looks that would fall within this many seconds of each other are merged or put off, so that they
# break into the scans less often.
_SHORTEST_GAP = 20.0
# The scans get at least this many times as long as the last look took. Looks are slow with a mains
# trigger, and could otherwise take up most of the run.
_SCAN_TIME_PER_LOOK_TIME = 3

# A full measurement gets less time for more data than usual, since the user's own run is waiting.
_EFFORT = StepEffort(extra_time=10.0)
# The share by which the stored Doppler n̄ may be off. It is large, since the user may have started
# this very run because n̄ has changed.
_NBAR_DOUBT = 0.5
# A carrier flop with less contrast than this shows an ion that optical pumping has not prepared.
_LEAST_CONTRAST = 0.96
# The search for a mode's line reaches about this many Hz.
_SEARCH_RANGE = 150e3


def advice(mode: str) -> str:
    """Tell the user how to have a mode's values checked. Only the axial ones are by default."""
    if mode == AXIAL:
        return "Run Autocalibrate"
    return f"Run Autocalibrate with modes={mode}"


def check_neighbours(session: Session, mode: str) -> None:
    """Rule out the run if the mode's line could be that of a nearby mode which was not found."""
    modes = session.calibration.modes
    for other in modes.other_than(modes[mode]):
        is_near = abs(other.frequency - modes[mode].frequency) < _SEARCH_RANGE
        health = session.store.health_of(names_of(other.name).frequency, session.apparatus.now())
        if is_near and health.state == HealthState.FAILED:
            session.checks.fail(
                f"the line of {mode} may be that of {other.name}, whose calibration has failed: "
                f"{health.note}"
            )


def _with_unit(name: str, value: float) -> str:
    return f"{value:.7g} {QUANTITIES[name].unit}".strip()


def _has_moved(
    step: CalibrationStep, old: Calibration, new: Estimate, tolerances: float = 1
) -> bool:
    """Tell whether a step's value has certainly moved, by more than `tolerances` tolerances."""
    (name,) = step.values
    before = old.value(name)
    is_far = UPKEEP[name].distance(before, new.value) > tolerances * step.tolerance(name)
    return is_far and abs(new.value - before) > _CERTAIN_ERRORS * new.error


def _interval(step: CalibrationStep) -> float:
    """Return the seconds between two looks at a step's value."""
    (name,) = step.values
    # If this trap's tolerance is tighter than the default, a drifting value exceeds it sooner, so
    # its lifetime shrinks in proportion.
    lifetime = UPKEEP[name].lifetime * min(step.tolerance_factor(name), 1.0)
    return max(_SHARE_OF_LIFETIME * lifetime, _SHORTEST_INTERVAL)


class _Look(NamedTuple):
    """What one look at a value has found, and the last scans that it took."""

    finding: Finding
    scans: list[Scan]
    # Whether a quick check failed to confirm the value, so that it was measured in full.
    was_remeasured: bool


class Follower:
    """Looks at some calibration `values` before a run's scans, during them, and after them.

    A look is a quick check, followed by a full measurement if the value has changed. The run plays
    its pulses with what is found, but nothing is stored. The values in `fixed` are the user's
    choice for this run, so they are checked and never changed. List each value after those that
    its step needs.
    """

    def __init__(self, session: Session, values: Iterable[str], fixed: Collection[str]) -> None:
        self._session = session
        self._fixed = fixed
        # The steps get a copy of the session, whose scans are recorded under `checks`.
        self._graph = StepGraph(session.aside())
        for step in self._graph:
            step.nbar_doubt = _NBAR_DOUBT
        self._steps = [self._graph.step_that_measures(name) for name in values]
        # Our best knowledge of the ion. It differs from the session's where a value is fixed.
        self._latest = session.calibration
        self._looked_at: dict[CalibrationStep, float] = {}
        self._next_look = math.inf
        # The standard error of the last look at each value, in upkeep units.
        self.errors: dict[str, float] = {}

    def begin(self) -> dict[str, float]:
        """Take the first look, and return the values that the run must use in place of its own."""
        before = self._session.calibration.flat_values()
        self.refresh()
        after = self._session.calibration.flat_values()
        changes = {name: value for name, value in after.items() if value != before[name]}
        self._session.record.set(changes, "calibration")
        return changes

    def is_due(self) -> bool:
        """Tell whether it is time for another look."""
        return self._now() >= self._next_look

    def refresh(self) -> None:
        """Look at every value that is due or nearly so, and decide when to look next."""
        began = self._now()
        self._follow_in_turn(
            [step for step in self._steps if self._due_time(step) <= began + _SHORTEST_GAP]
        )
        ended = self._now()
        first_due = min(map(self._due_time, self._steps), default=math.inf)
        time_for_scans = max(_SHORTEST_GAP, _SCAN_TIME_PER_LOOK_TIME * (ended - began))
        self._next_look = max(first_due, ended + time_for_scans)

    def finish(self) -> None:
        """Take the last look, which shows whether a value has jumped during the last scans."""
        self._next_look = math.inf
        now = self._now()
        self._follow_in_turn(
            [step for step in self._steps if now - self._looked_at[step] > _SHORTEST_GAP]
        )

    def note_temperature(self, name: str, nbar: float) -> None:
        """Take the Doppler n̄ that the run has measured, by which the steps size their pulses."""
        self._latest = self._latest.replace(**{name: nbar})

    def check_force(self, mode: str, must_be_confirmed: bool) -> bool:
        """Look once at the force on a mode, which sets the scale of n̄. Tell whether it holds.

        Thermometry measures (ηΩ)²(n̄ + ½), so a change of the force ηΩ would pass for one of n̄.
        A certain change rules out the run. The largest changes make the look itself fail, so that
        rules it out too if the force `must_be_confirmed`, as it must once n̄ has moved far.
        """
        name = names_of(mode).eta
        step = self._graph.step_that_measures(name)
        look = self._look(step)
        if must_be_confirmed and not look.finding.ok:
            cause = (
                "n̄ seems to have changed, but the force that sets its scale could not be "
                f"confirmed: {look.finding.problem}. {advice(mode)}"
            )
            self._session.checks.fail(cause, {name} - set(self._fixed))
            return False
        if not (look.finding.ok and look.was_remeasured):
            return True
        eta = look.finding.estimates[name]
        if not _has_moved(step, self._latest, eta):
            return True
        cause = (
            f"the force has changed, and with it the scale of n̄: {name} is {eta.value:.4f}, "
            f"and not {self._latest.value(name):.4f}. {advice(mode)}"
        )
        self._session.checks.fail(cause, {name} - set(self._fixed))
        return False

    def _now(self) -> float:
        return float(self._session.apparatus.now())

    def _due_time(self, step: CalibrationStep) -> float:
        """Return the Unix time at which a step's value should next be looked at."""
        return self._looked_at.get(step, -math.inf) + _interval(step)

    def _look(self, step: CalibrationStep) -> _Look:
        """Check a step's value quickly, and measure it in full unless that confirms it."""
        (name,) = step.values
        quick = StepMeasurement(step, self._latest, _EFFORT)
        try:
            finding = quick.glance()
        except InputError as error:
            return _Look(Finding(problem=str(error)), [], was_remeasured=False)
        if finding.ok:
            found = finding.estimates[name]
            if abs(found.value - self._latest.value(name)) <= _CERTAIN_ERRORS * found.error:
                return _Look(finding, quick.finest_scans, was_remeasured=False)
        full = StepMeasurement(step, self._latest, _EFFORT)
        finding = full.measure(rough=not finding.ok)
        return _Look(finding, full.finest_scans, was_remeasured=True)

    def _follow_in_turn(self, steps: list[CalibrationStep]) -> None:
        """Follow each step's value. The first that cannot be found rules out the run."""
        for step in steps:
            finding = self._follow(step)
            # The carrier's line also fades if a change of power has spoilt its π pulse.
            if not finding.ok and isinstance(step, CarrierStep) and self._find_changed_power():
                finding = self._follow(step)
            if not finding.ok:
                (name,) = step.values
                cause = f"{name} could not be confirmed: {finding.problem}"
                self._session.checks.fail(f"{cause}. {advice(step.mode_name)}", [name])
                del self._steps[self._steps.index(step) :]  # The later steps rest on this one.
                return

    def _find_changed_power(self) -> bool:
        """Look at the Rabi frequency, if it is followed, and tell whether it has changed."""
        before = self._latest.rabi_frequency
        for step in self._steps:
            if isinstance(step, RabiStep):
                self._follow(step)
        return self._latest.rabi_frequency != before

    def _follow(self, step: CalibrationStep) -> Finding:
        """Look at one step's value, record it, and act on any change."""
        (name,) = step.values
        # This is more than 1 if the run has paused, and infinite before the first look.
        intervals_since_last_look = 1 + (self._now() - self._due_time(step)) / _interval(step)
        look = self._look(step)
        self._looked_at[step] = self._now()
        if not look.finding.ok:
            return look.finding

        found = look.finding.estimates[name]
        self.errors[name] = UPKEEP[name].size_of_error(found.value, found.error)
        self._session.record.set({name: found.value, f"{name}_err": found.error}, "checks")
        if isinstance(step, RabiStep):
            self._check_preparation(look.scans[0])
        if look.was_remeasured:
            self._check_for_jump(step, found, intervals_since_last_look)
            self._latest = self._latest.replace(**{name: found.value})
            if name in self._fixed:
                self._check_fixed_value(step, found)
            else:
                self._adopt(step, found)
        return look.finding

    def _check_for_jump(self, step: CalibrationStep, found: Estimate, intervals: float) -> None:
        """Rule out the run if a value has moved further than drift can explain.

        `intervals` is the time since the last look, over the usual time between looks. The limit is
        `LARGE_MOVE` tolerances for each interval.
        """
        (name,) = step.values
        if _has_moved(step, self._latest, found, tolerances=LARGE_MOVE * max(intervals, 1)):
            before = _with_unit(name, self._latest.value(name))
            after = _with_unit(name, found.value)
            cause = f"{name} jumped from {before} to {after} during the run"
            self._session.checks.fail(cause, [name])

    def _check_fixed_value(self, step: CalibrationStep, found: Estimate) -> None:
        """Rule out the run if the ion contradicts a value that the user has given."""
        (name,) = step.values
        if _has_moved(step, self._session.calibration, found):
            given = _with_unit(name, self._session.calibration.value(name))
            measured = _with_unit(name, found.value)
            self._session.checks.fail(f"{name} is {measured}, and override gives {given}")

    def _adopt(self, step: CalibrationStep, found: Estimate) -> None:
        """Play the run's pulses with a new value, and warn if the stored one is out of date."""
        (name,) = step.values
        session = self._session
        session.calibration = session.calibration.replace(**{name: found.value})
        stored = session.store.current(ignore_refused=True)
        if _has_moved(step, stored, found):
            text = (
                f"{name} is {_with_unit(name, found.value)}, and not the stored "
                f"{_with_unit(name, stored.value(name))}, which this run allows for. "
                f"{advice(step.mode_name)}"
            )
            session.checks.warn(name, text, [name])

    def _check_preparation(self, flop: Scan) -> None:
        """Rule out the run if a carrier flop shows that optical pumping misses some of the shots.

        An ion in the other Zeeman level stays bright, and so passes for a colder one.
        """
        if not flop.fit.ok:
            return
        contrast = fitted(flop, "contrast")
        if contrast.value + _CERTAIN_ERRORS * contrast.error < _LEAST_CONTRAST:
            self._session.checks.fail(
                f"a carrier flop reaches only {contrast.value:.0%} of the ions, so optical "
                "pumping does not prepare them all; check the σ+ beam, and run RepumpTime",
                ["pump_rate"],
                subject="preparation",
            )
