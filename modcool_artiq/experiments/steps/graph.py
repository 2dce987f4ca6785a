"""Which calibration steps there are, ours and a lab's own, and which of them rest on which.

A step is one calibration measurement, such as that of the carrier's frequency. A step `needs` those
that must succeed before it can run, and `uses` those that only improve it. A `ModeStep` is taken
once for each motional mode. A session is one run's access to the apparatus.
"""

import inspect
import os
from collections.abc import Iterator
from typing import TypeVar

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import decays, flops, motion, sidebands, spin, stark
from modcool_artiq.experiments.steps.step import CalibrationStep, ModeStep, StepReference
from modcool_artiq.limits import MAX_SHOTS, check_integer
from modcool_artiq.model.lab_values import check_name, is_lab_value
from modcool_artiq.model.modes import AXIAL, MODE_NAMES

_StepClass = TypeVar("_StepClass", bound=type[CalibrationStep])

# Our steps, in the order in which they run. Each comes after those that it needs or uses.
_OUR_STEPS: tuple[type[CalibrationStep], ...] = (
    spin.DetectionStep,
    spin.CarrierStep,
    flops.RabiStep,
    decays.RepumpStep,
    decays.DephasingStep,
    decays.QuenchRateStep,
    decays.QuenchShiftStep,
    flops.BalanceStep,
    stark.StarkStep,
    flops.CompressionStep,
    sidebands.ModeFrequencyStep,
    sidebands.SlopeStep,
    motion.BeatStep,
    motion.ForceStep,
    motion.DopplerStep,
)
# The steps that `register_step` has added, by name. They run after ours.
LAB_STEPS: dict[str, type[CalibrationStep]] = {}


def _classes_and_modes() -> list[tuple[type[CalibrationStep], str]]:
    """Return the class and the mode of every step, in the order in which they run.

    First come all our steps on the axial mode, then the `ModeStep`s on each other mode, and then
    the lab's own.
    """
    pairs = [(step_class, AXIAL) for step_class in _OUR_STEPS]
    mode_steps = [step_class for step_class in _OUR_STEPS if issubclass(step_class, ModeStep)]
    for mode_name in MODE_NAMES:
        if mode_name != AXIAL:
            pairs += [(step_class, mode_name) for step_class in mode_steps]
    return pairs + [(step_class, AXIAL) for step_class in LAB_STEPS.values()]


def step_names(modes: tuple[str, ...] = MODE_NAMES) -> list[str]:
    """Return the names of the steps that run when these modes are calibrated, in their order."""
    return [
        step_class.name_on(mode_name)
        for step_class, mode_name in _classes_and_modes()
        if mode_name == AXIAL or mode_name in modes
    ]


def name_of_step(reference: StepReference, mode_name: str = AXIAL) -> str:
    """Return the name of the step that a class or a name stands for, or raise InputError."""
    if isinstance(reference, str):
        if reference not in step_names():
            raise unknown("step", reference, step_names())
        return reference
    if reference not in _OUR_STEPS and getattr(reference, "name", None) not in LAB_STEPS:
        raise InputError(f"the step {reference.__name__} is not registered: add @register_step")
    return reference.name_on(mode_name)


class StepGraph:
    """One instance of every step, made for one session, and the links between them."""

    def __init__(self, session: Session) -> None:
        steps = [step_class(session, mode_name) for step_class, mode_name in _classes_and_modes()]
        self._by_name = {step.name: step for step in steps}

    def __iter__(self) -> Iterator[CalibrationStep]:
        """Yield the steps in the order in which they run."""
        return iter(self._by_name.values())

    def find(self, reference: StepReference, mode_name: str = AXIAL) -> CalibrationStep:
        """Return a step by its name or class. The class of a `ModeStep` needs the mode too."""
        return self._by_name[name_of_step(reference, mode_name)]

    def step_that_measures(self, value_name: str) -> CalibrationStep:
        """Return the step that measures the calibration value with this name."""
        return next(step for step in self if value_name in step.values)

    def needs(self, step: CalibrationStep) -> list[CalibrationStep]:
        """Return the steps that must succeed before this one can run."""
        return [self.find(need, step.mode_name) for need in step.needs]

    def all_needs(self, step: CalibrationStep) -> set[CalibrationStep]:
        """Return the steps that this one needs, and those that they need in turn."""
        found = set()
        for need in self.needs(step):
            found.add(need)
            found.update(self.all_needs(need))
        return found

    def inputs(self, step: CalibrationStep) -> list[CalibrationStep]:
        """Return the steps that this one needs or uses."""
        return self.needs(step) + [self.find(used, step.mode_name) for used in step.uses]

    def dependants(self, step: CalibrationStep) -> list[CalibrationStep]:
        """Return the steps that need or use this one."""
        return [other for other in self if step in self.inputs(other)]


def register_step(step_class: _StepClass) -> _StepClass:
    """Add a lab's own step to the graph, so that Autocalibrate runs it. Use it as a decorator.

    The step's values must have been declared, and the steps that it needs must exist already.
    A step that is registered again, as when its file is loaded twice, replaces itself.
    """
    _check_methods(step_class)
    _check_step_name(step_class)
    _check_values(step_class)
    _check_links(step_class)
    for attribute in ("shots", "check_shots"):
        label = f"{step_class.__name__}.{attribute}"
        check_integer(label, getattr(step_class, attribute), 1, MAX_SHOTS)
    LAB_STEPS[step_class.name] = step_class
    return step_class


def _check_methods(step_class: type[CalibrationStep]) -> None:
    """Refuse a class that lacks something which every step must have."""
    if not (isinstance(step_class, type) and issubclass(step_class, CalibrationStep)):
        raise InputError(f"a step must be a subclass of CalibrationStep, not {step_class!r}")
    for attribute in ("name", "values"):
        if not getattr(step_class, attribute, None):
            raise InputError(f"the step {step_class.__name__} must set `{attribute}`")
    for method in ("acquire", "estimate"):
        if getattr(step_class, method) is getattr(CalibrationStep, method):
            raise InputError(f"the step {step_class.__name__} must define the method `{method}`")
    for attribute in ("values", "needs", "uses"):
        given = getattr(step_class, attribute)
        if not isinstance(given, tuple | list):
            raise InputError(
                f"{step_class.__name__}.{attribute} must be a tuple, as in ({given!r},)"
            )


def _file_of(step_class: type[CalibrationStep]) -> str:
    """Return the file in which a step's scans are written, with every link in its path followed."""
    return os.path.realpath(inspect.unwrap(step_class.acquire).__code__.co_filename)


def _check_step_name(step_class: type[CalibrationStep]) -> None:
    """Refuse a name that belongs to another step."""
    name = step_class.name
    check_name("step", name)
    earlier = LAB_STEPS.get(name)
    # Loading a file twice makes two classes, so they are compared by their file and their name.
    is_reloaded = (
        earlier is not None
        and _file_of(earlier) == _file_of(step_class)
        and earlier.__qualname__ == step_class.__qualname__
        and earlier.values == step_class.values
    )
    if name in step_names() and not is_reloaded:
        raise InputError(f"the step name {name!r} is taken: give {step_class.__name__} another")


def _check_values(step_class: type[CalibrationStep]) -> None:
    """Refuse a value that the lab has not declared, or that another step measures."""
    for name in step_class.values:
        if not is_lab_value(name):
            raise InputError(
                f"the step {step_class.name} measures {name!r}, which is not a value of your own: "
                "declare it with declare_value before the step"
            )
        for other in LAB_STEPS.values():
            if name in other.values and other.name != step_class.name:
                raise InputError(f"{name} is already measured by the step {other.name}")


def _check_links(step_class: type[CalibrationStep]) -> None:
    """Refuse a link to any step that does not run before this one."""
    earlier_names = step_names()
    if step_class.name in earlier_names:
        earlier_names = earlier_names[: earlier_names.index(step_class.name)]
    for reference in (*step_class.needs, *step_class.uses):
        name = reference if isinstance(reference, str) else name_of_step(reference)
        if name not in earlier_names:
            raise unknown(f"step that {step_class.name} rests on", name, earlier_names)
