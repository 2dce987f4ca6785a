"""`modcool plan`, and the planning options that `simulate` shares."""

import argparse
from typing import Any

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.expectation import Expectation, expect
from modcool_artiq.calibration.planning.imperfections import FLAWS, IDEAL
from modcool_artiq.calibration.planning.prediction import predict
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    OBJECTIVES,
    STRATEGIES,
    plan,
)
from modcool_artiq.calibration.schedule_file import check_schedule_name, write_schedule
from modcool_artiq.cli.common import Report, table
from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.modes import AXIAL, check_modes
from modcool_artiq.model.schedule import Schedule

_OPTIONS: dict[str, dict[str, Any]] = {
    "rounds": {
        "type": int,
        "help": "the number of rounds; with --target or auto, the most (default: those needed)",
    },
    "strategy": {
        "choices": STRATEGIES,
        "help": f"default: {DEFAULT_STRATEGY}; auto with --duration, or --modes and no --rounds",
    },
    "target": {
        "type": float,
        "help": "the n̄, or the P(0), to reach soonest (default: 0.02 for continuous and auto)",
    },
    "duration": {
        "type": float,
        "help": "in place of a target, the seconds for continuous or auto (default: none)",
    },
    "objective": {
        "choices": OBJECTIVES,
        "help": "the least true mean, or the most P(0) (default: mean)",
    },
    "modes": {"help": "out of axial,radial_1,radial_2, or all (default: axial)"},
    "nbar_uncertainty": {
        "type": float,
        "help": "the initial n̄'s relative standard deviation (default: 0)",
    },
    "sideband_pulses": {"type": int, "help": "red-sideband pulses to finish with (default: 0)"},
}
_ION = (
    *("eta", "rabi_frequency", "axial_frequency", "repump_recoil", "heating_rate"),
    *("dephasing_rate", "repump_time"),
)
# Giving one of these values turns on the effect that depends on it.
_EFFECTS = {"eta": "lamb_dicke_orders", "axial_frequency": "off_resonant_carrier"}
_UNITS = {"duration": "s", "repump": "s"}
# Two means differ if they do by this ratio and by this much.
_RATIO, _DIFFERENCE = 1.3, 0.05


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `plan`."""
    for name, settings in _OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), **settings)


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return those of them that were given, and the strategy that they imply."""
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    if "duration" in options or ("modes" in options and "rounds" not in options):
        options.setdefault("strategy", "auto")
    return options


def cooled_modes(args: argparse.Namespace, schedule: Schedule) -> tuple[str, ...]:
    """Return the modes that were asked for or that the schedule cools, or else the axial one."""
    asked = () if args.modes is None else check_modes(args.modes)
    return check_modes([*asked, *(item.mode for item in schedule.rounds)] or [AXIAL])


def expected_data(expected: Expectation, mode: str) -> dict[str, float]:
    """Return a mode's expected end for the JSON report."""
    return {"nbar": expected.final[mode].nbar, "p0": expected.final[mode].ground}


def warning_lines(expected: Expectation) -> list[str]:
    """Return the lines that end a report."""
    return [f"Warning: {warning}" for warning in expected.warnings]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nbar", type=float, required=True, help="the axial mode's initial n̄")
    add_options(parser)
    parser.add_argument("--csv", metavar="FILE", help="write the schedule there too (default: no)")
    group = parser.add_argument_group("a real ion to plan for, in place of an ideal one")
    for name in _ION:
        quantity, usual = QUANTITIES[name], value_text(IDEAL.value(name))
        unit = f", in {quantity.unit}" * bool(quantity.unit)
        ignored = ", to first order only" * (name in _EFFECTS)
        text = f"{quantity.meaning}{unit} (default: {usual}{ignored})"
        group.add_argument("--" + name.replace("_", "-"), type=float, help=text)
    group.add_argument(
        "--value",
        action="append",
        metavar="NAME=VALUE",
        help="any other calibration value, such as quench_control=0; may repeat (default: none)",
    )


def _calibration(args: argparse.Namespace) -> Calibration:
    given = {name: value for name in _ION if (value := getattr(args, name)) is not None}
    for pair in args.value or ():
        name, _, text = pair.partition("=")
        try:
            given[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--value must be NAME=NUMBER, not {pair!r}") from None
    return IDEAL.replace(**{_EFFECTS[name]: 1.0 for name in given.keys() & _EFFECTS} | given)


def _means(schedule: Schedule, expected: Expectation) -> list[float]:
    """Return the mean of each round's own mode after it."""
    return [s[item.mode].nbar for item, s in zip(schedule.rounds, expected.states[1:], strict=True)]


def execute(args: argparse.Namespace) -> Report:
    if args.csv:
        check_schedule_name(args.csv)
    known = _calibration(args)
    real = any(known.value(name) for name in FLAWS)
    schedule = plan(args.nbar, calibration=known if known != IDEAL else None, **given_options(args))
    modes = cooled_modes(args, schedule)
    rounds, expected = predict(schedule, args.nbar), expect(schedule, args.nbar, known, modes)
    if args.csv:
        write_schedule(schedule, args.csv)
    shown = [name for name in schedule.columns() if not name.startswith("phase")]
    notes, beyond = [], any(row["nbar"] is None for row in rounds)
    if any(row["nbar_thermal"] is not None for row in rounds):
        shown.append("nbar_thermal")
        notes.append("nbar_thermal assumes a thermal state before each round.")
    # An ideal ion has no higher sidebands, so a plan that uses them has no ideal outcome.
    if beyond and all(item.order == 1 for item in schedule.rounds):
        ideal = known.replace(**dict.fromkeys(FLAWS, 0.0))
        means = _means(schedule, expect(schedule, args.nbar, ideal) if real else expected)
        rounds = [row | {"nbar": mean} for row, mean in zip(rounds, means, strict=True)]
    for row, item, time in zip(rounds, schedule.rounds, expected.times[1:], strict=True):
        row |= {"time": time} | ({"mode": item.mode} if "mode" in shown else {})
        row |= (
            {"order": item.order} if "order" in shown and (item.sideband or item.duration) else {}
        )
    if not (real and beyond):
        shown.append("nbar")
        notes.insert(0, "nbar is an ideal ion's true mean.")
        rough = [number for number, row in enumerate(rounds, 1) if not row["exact"]]
        notes += [f"From round {rough[0]} on, nbar is approximate."] if rough and not beyond else []
    if real:
        for row, mean in zip(rounds, _means(schedule, expected), strict=True):
            row["nbar_expected"] = mean
        shown.append("nbar_expected")
        notes.append("nbar_expected is the true mean of the ion that was planned for.")
        notes += _difference(rounds[-1]) if rounds and not beyond else []
    if "phase" in schedule.columns():
        notes.append("--json and --csv also give each measurement pulse's phase.")
    rows = [{key: _cell(key, row.get(key)) for key in shown} for row in rounds]
    lines = [
        f"{schedule.strategy} schedule from n̄ = {args.nbar:g}: {len(rounds)} rounds",
        table([{"round": number, **row} for number, row in enumerate(rows, 1)]),
        *notes,
        *(_ending(expected, mode, known, real) for mode in modes),
        *warning_lines(expected),
    ]
    data = {
        "strategy": schedule.strategy,
        "initial_nbar": args.nbar,
        "rounds": rounds,
        "duration": expected.duration,
        "expected": expected_data(expected, modes[0]),
        "modes": {mode: expected_data(expected, mode) for mode in modes},
        "warnings": list(expected.warnings),
    }
    return Report(data, "\n".join(lines))


def _cell(key: str, value: Any) -> Any:
    return value_text(value, unit=_UNITS[key], digits=3) if key in _UNITS and value else value


def _difference(row: dict[str, Any]) -> list[str]:
    """Return a note on why the two means of the last round differ, if they do."""
    low, high = sorted((row["nbar"], row["nbar_expected"]))
    if high < max(_RATIO * low, low + _DIFFERENCE):
        return []
    if row["nbar"] > row["nbar_expected"]:
        cause = "the force on a real ion weakens with n, and an ideal one overshoots"
    else:
        cause = "an ideal ion has no noise, and its force does not weaken with n"
    return [f"They differ because {cause}. Go by nbar_expected."]


def _ending(expected: Expectation, mode: str, known: Calibration, real: bool) -> str:
    outcome = expected.final[mode]
    return (
        f"Expected of {'this' if real else 'an ideal'} ion's {mode} mode after "
        f"{value_text(expected.duration, unit='s', digits=3)} at Ω = 2π × "
        f"{value_text(known.rabi_frequency, unit='Hz')}: mean "
        f"{value_text(outcome.nbar, digits=3)}, P(0) {value_text(outcome.ground, digits=3)}."
    )
