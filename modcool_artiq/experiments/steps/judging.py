"""Checking stored values, judging new ones, and storing those that pass.

A step is one calibration measurement, such as that of the carrier's frequency. A `Finding` is what
it has measured. The store keeps the calibration values between runs. It marks each as good
(`confirm`) or as failed or unchecked (`doubt`), and a good one goes stale after its lifetime.

A value's tolerance is how far it may be off. Tolerances, moves and errors are in upkeep units.
Upkeep units are a value's own SI unit, or the change of its logarithm if its tolerance is relative
(0.02 is then about 2 %).
"""

import enum
import logging

from modcool_artiq.calibration.store import HealthState
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.graph import StepGraph
from modcool_artiq.experiments.steps.measuring import StepEffort, StepMeasurement
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.upkeep import UPKEEP

logger = logging.getLogger(__name__)

# A value that moves by this many tolerances casts doubt on those that were measured with it.
LARGE_MOVE = 5
# A step is repeated if a new value that it rests on may move its result by this many tolerances.
_WORTH_REPEATING = 0.04
# A change within this many tolerances, or standard errors, is never an implausible jump.
_PLAUSIBLE_MOVE = 3


class CheckResult(enum.Enum):
    """What a quick check says about a step's stored values."""

    IN_SPEC = enum.auto()  # They are within their tolerances.
    OUT_OF_SPEC = enum.auto()  # The signal is there, but a value has moved.
    BAD_DATA = enum.auto()  # The scans make no sense, perhaps because another value is off.


def check_stored_values(step: CalibrationStep, effort: StepEffort) -> CheckResult:
    """Test a step's stored values with few shots, and renew their lifetimes if they pass."""
    session = step.session
    stored = session.store.current()
    try:
        finding = StepMeasurement(step, stored, effort).glance()
    except ApparatusError:
        return CheckResult.BAD_DATA
    if not finding.ok:
        return CheckResult.BAD_DATA
    if any(_move(name, stored, finding) > step.tolerance(name) for name in step.values):
        return CheckResult.OUT_OF_SPEC
    for name in step.values:
        session.store.confirm(name, stored.value(name), session.apparatus.now())
    return CheckResult.IN_SPEC


def refuse_jumps(step: CalibrationStep, finding: Finding) -> Finding:
    """Return the finding, with a problem if it is implausibly far from the last measurement."""
    if not finding.ok:
        return finding
    for health in step.health():
        if health.rid is None or health.value is None:
            continue  # A value that no run has measured is no evidence.
        name = health.name
        old, new = health.value, finding.estimates[name].value
        doubt = max(step.tolerance(name), step.error_of(name))
        if UPKEEP[name].distance(old, new) > max(UPKEEP[name].jump, _PLAUSIBLE_MOVE * doubt):
            change = f"{name} from {old:.6g} to {new:.6g} {health.unit}".strip()
            advice = "if it is real, run its own experiment with accept_jump"
            return Finding(finding.estimates, f"implausible jump of {change}; {advice}")
    return finding


def record_finding(step: CalibrationStep, finding: Finding) -> None:
    """Put a step's estimates among the run's results, whether or not they are stored."""
    for name in step.values:
        if name in finding.estimates:
            value, error = finding.estimates[name]
            step.session.record.set({name: value, f"{name}_err": error}, "results")


def store_finding(
    step: CalibrationStep, finding: Finding, graph: StepGraph
) -> set[CalibrationStep]:
    """Store a step's new values. If the finding has a problem, mark the old ones as failed.

    Return the other steps that should be repeated because of the new values.
    """
    session = step.session
    if not finding.ok:
        logger.error("The %s calibration stored nothing: %s", step.name, finding.problem)
        for name in step.values:
            session.store.doubt(name, HealthState.FAILED, finding.problem)
        return set()

    now = session.apparatus.now()
    before = session.store.current()
    after = before.replace(**{name: finding.values[name] for name in step.values})
    step.calibration = before
    to_repeat: set[CalibrationStep] = set()
    for name in step.values:
        move = _move(name, before, finding)
        # The old value's error counts as a change too, since the others have inherited it.
        change = max(move, step.error_of(name))
        to_repeat.update(other for other in graph if _should_repeat(other, name, change, after))
        doubted = set(to_repeat)
        if move > LARGE_MOVE * step.tolerance(name):
            doubted.update(graph.dependants(step))
        # The doubts are stored first, so that a run which is killed here leaves none out.
        for other in graph:
            if other in doubted:
                _mark_unchecked(other, f"{name} has moved")

        value, error = finding.estimates[name]
        session.store.put(name, value, error, now, session.scheduler.rid)
        session.store.confirm(name, value, now)
        logger.info("%s = %.7g ± %.2g %s", name, value, error, QUANTITIES[name].unit)
    store_settings(step)
    return to_repeat


def store_settings(step: CalibrationStep) -> None:
    """Store any settings that the step derives from the stored values, where they have changed."""
    session = step.session
    stored = session.store.current()
    for name, value in step.settings(stored).items():
        if value != stored.value(name):
            session.store.put(name, value, 0.0, session.apparatus.now(), session.scheduler.rid)
            logger.info("%s is now %.3g %s", name, value, QUANTITIES[name].unit)


def _move(name: str, old: Calibration, new: Finding) -> float:
    """Return how far a value has moved, in upkeep units."""
    return UPKEEP[name].distance(old.value(name), new.estimates[name].value)


def _should_repeat(
    step: CalibrationStep, name: str, change: float, calibration: Calibration
) -> bool:
    """Tell whether a `change` of the value `name`, in upkeep units, matters to a step's result.

    The effect on the result is `change` × d(result)/d(value). The step is given `calibration`, from
    which it works out that derivative and its tolerance.
    """
    if name not in step.repeat_after:
        return False
    step.calibration = calibration
    effect = change * step.sensitivities().get(name, 0.0)
    return effect > _WORTH_REPEATING * step.tolerance(step.values[0])


def _mark_unchecked(step: CalibrationStep, note: str) -> None:
    """Make the next Autocalibrate check a step's values. One that has failed stays failed."""
    for health in step.health():
        if health.state != HealthState.FAILED:
            step.session.store.doubt(health.name, HealthState.UNCHECKED, note)
