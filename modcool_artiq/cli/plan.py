"""`modcool plan`, and the planning options that `simulate` and `timing` share with it.

A schedule is a list of cooling rounds, and a strategy is the rule that chooses them. `expect`
forecasts each mode's mean n̄ and ground-state population P(0) under a schedule. The calibration
describes the ion, and `IDEAL` is that of an ion without imperfections.
"""

import argparse
import dataclasses
from typing import Any, NamedTuple

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.expectation import Expectation, expect
from modcool_artiq.calibration.planning.imperfections import IDEAL, has_flaws
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    OBJECTIVES,
    STRATEGIES,
    plan,
)
from modcool_artiq.calibration.schedule_file import check_schedule_name, write_schedule
from modcool_artiq.cli.common import Report, check_extensible_choice
from modcool_artiq.cli.plan_table import PlanTable
from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.modes import AXIAL, MODE_NAMES, check_modes
from modcool_artiq.model.schedule import Schedule

# The keywords of `plan` that `add_options` offers as flags.
_PLAN_OPTIONS = (
    "rounds",
    "strategy",
    "target",
    "duration",
    "objective",
    "modes",
    "nbar_uncertainty",
    "sideband_pulses",
)
# The calibration values that have a flag of their own. `--value` gives any other.
_ION_OPTIONS = (
    "eta",
    "rabi_frequency",
    "axial_frequency",
    "repump_recoil",
    "heating_rate",
    "dephasing_rate",
    "repump_time",
)
# On an otherwise ideal ion, giving one of these values also turns on the effect that depends on it.
# For example, --eta sets `lamb_dicke_orders` to 1, which adds the higher orders in η.
_EFFECTS = {"eta": "lamb_dicke_orders", "axial_frequency": "off_resonant_carrier"}


class _IonToPlanFor(NamedTuple):
    """A calibration and an initial n̄. From a lab folder, they come with a `source` and warnings."""

    calibration: Calibration
    nbar: float
    source: str | None = None
    warnings: tuple[str, ...] = ()


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `plan` that says what to plan."""
    parser.add_argument(
        "--rounds",
        type=int,
        help="the number of rounds; with --target or auto, the most (default: those needed)",
    )
    parser.add_argument(
        "--strategy",
        choices=STRATEGIES,
        type=lambda name: check_extensible_choice("strategy", name, STRATEGIES),
        help=f"default: {DEFAULT_STRATEGY}; auto with --duration, or --modes and no --rounds",
    )
    parser.add_argument(
        "--target",
        type=float,
        help="the n̄, or the P(0), to reach soonest (default: 0.02 for continuous and auto)",
    )
    parser.add_argument(
        "--duration",
        type=float,
        help="in place of a target, the seconds for continuous or auto (default: none)",
    )
    parser.add_argument(
        "--objective",
        choices=OBJECTIVES,
        help="the least true mean, or the most P(0) (default: mean)",
    )
    parser.add_argument("--modes", help=f"out of {','.join(MODE_NAMES)}, or all (default: {AXIAL})")
    parser.add_argument(
        "--nbar-uncertainty",
        type=float,
        help="the initial n̄'s relative standard deviation (default: 0)",
    )
    parser.add_argument(
        "--sideband-pulses", type=int, help="red-sideband pulses to finish with (default: 0)"
    )


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the flags of `add_options` that were given, and the strategy that they imply."""
    options = _given(args, _PLAN_OPTIONS)
    if "duration" in options or ("modes" in options and "rounds" not in options):
        options.setdefault("strategy", "auto")
    return options


def cooled_modes(args: argparse.Namespace, schedule: Schedule) -> tuple[str, ...]:
    """Return the modes that were asked for or that the schedule cools, or else the axial one."""
    names = [item.mode for item in schedule.rounds]
    if args.modes is not None:
        names += check_modes(args.modes)
    return check_modes(names or [AXIAL])


def expected_data(expected: Expectation, mode: str) -> dict[str, float]:
    """Return a mode's forecast n̄ and P(0) after the last round, for the JSON report."""
    return {"nbar": expected.final[mode].nbar, "p0": expected.final[mode].ground}


def warning_lines(expected: Expectation) -> list[str]:
    """Return a line for each of the forecast's warnings."""
    return [f"Warning: {warning}" for warning in expected.warnings]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add all the options of `modcool plan`."""
    parser.add_argument(
        "--nbar",
        type=float,
        help="the axial mode's initial n̄ (required without --dir; default: the stored Doppler n̄)",
    )
    add_options(parser)
    parser.add_argument("--csv", metavar="FILE", help="write the schedule there too (default: no)")
    group = parser.add_argument_group("a real ion to plan for, in place of an ideal one")
    group.add_argument(
        "--dir",
        metavar="FOLDER",
        help="use the values in force in this lab folder, and its wiring's timing; the options "
        "below then change single values (default: no folder)",
    )
    for name in _ION_OPTIONS:
        group.add_argument("--" + name.replace("_", "-"), type=float, help=_help_for(name))
    group.add_argument(
        "--value",
        action="append",
        metavar="NAME=VALUE",
        help="any other calibration value, such as quench_control=0; may repeat (default: none)",
    )


def execute(args: argparse.Namespace) -> Report:
    """Plan a schedule, and report its rounds with their forecast."""
    if args.csv:
        check_schedule_name(args.csv)
    ion = _ion_of_folder(args) if args.dir is not None else _ion_of_options(args)
    calibration = None if ion.calibration == IDEAL else ion.calibration
    schedule = plan(ion.nbar, calibration=calibration, **given_options(args))
    modes = cooled_modes(args, schedule)
    expected = expect(schedule, ion.nbar, ion.calibration, modes)
    expected = dataclasses.replace(expected, warnings=expected.warnings + ion.warnings)
    rounds = PlanTable(expected, ion.calibration)
    if args.csv:
        write_schedule(schedule, args.csv)

    data = {
        "strategy": schedule.strategy,
        "initial_nbar": ion.nbar,
        "rounds": rounds.rows,
        "duration": expected.duration,
        "expected": expected_data(expected, modes[0]),
        "modes": {mode: expected_data(expected, mode) for mode in modes},
        "warnings": list(expected.warnings),
    }
    lines = [f"{schedule.strategy} schedule from n̄ = {ion.nbar:g}: {len(schedule.rounds)} rounds"]
    if ion.source is not None:
        data["calibration_source"] = ion.source
        lines.append(f"Calibration values: {ion.source}.")
    lines += [rounds.text(), *rounds.notes()]
    lines += [_expected_end(expected, mode, ion.calibration) for mode in modes]
    lines += warning_lines(expected)
    return Report(data, "\n".join(lines))


def _help_for(name: str) -> str:
    """Return the help of the flag for one calibration value."""
    quantity = QUANTITIES[name]
    meaning = f"{quantity.meaning}, in {quantity.unit}" if quantity.unit else quantity.meaning
    default = value_text(IDEAL.value(name))
    if name in _EFFECTS:
        default += ", to first order only"
    return f"{meaning} (default: {default})"


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named options that are on the command line."""
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _given_values(args: argparse.Namespace) -> dict[str, float]:
    """Return the calibration values that are on the command line."""
    values = _given(args, _ION_OPTIONS)
    for assignment in args.value or ():
        name, _, number = assignment.partition("=")
        try:
            values[name.strip()] = float(number)
        except ValueError:
            raise InputError(f"--value must be NAME=NUMBER, not {assignment!r}") from None
    return values


def _ion_of_options(args: argparse.Namespace) -> _IonToPlanFor:
    """Return an ion that is ideal, but for the values on the command line."""
    if args.nbar is None:
        raise InputError("the following arguments are required: --nbar (see modcool plan --help)")
    values = _given_values(args)
    effects = {effect: 1.0 for name, effect in _EFFECTS.items() if name in values}
    # `values` come last, so that an explicit --value overrides an implied effect.
    return _IonToPlanFor(IDEAL.replace(**effects | values), args.nbar)


def _ion_of_folder(args: argparse.Namespace) -> _IonToPlanFor:
    """Return the ion that a lab folder describes, but for the values on the command line."""
    # This loads the emulator, which would slow the start of every other plan.
    from modcool_artiq.lab.values_in_force import values_in_force

    in_force = values_in_force(args.dir)
    changes = _given_values(args)
    calibration = in_force.calibration.replace(**changes)
    nbar = calibration.axial.doppler_nbar if args.nbar is None else args.nbar
    source = in_force.source
    if changes:
        source += f"; the command line changes {', '.join(changes)}"
    return _IonToPlanFor(calibration, nbar, source, in_force.warnings)


def _expected_end(expected: Expectation, mode: str, calibration: Calibration) -> str:
    """Return the sentence that gives a mode's forecast mean and P(0) after the last round."""
    which_ion = "this" if has_flaws(calibration) else "an ideal"
    outcome = expected.final[mode]
    return (
        f"Expected of {which_ion} ion's {mode} mode after "
        f"{value_text(expected.duration, unit='s', digits=3)} at Ω = 2π × "
        f"{value_text(calibration.rabi_frequency, unit='Hz')}: mean "
        f"{value_text(outcome.nbar, digits=3)}, P(0) {value_text(outcome.ground, digits=3)}."
    )
