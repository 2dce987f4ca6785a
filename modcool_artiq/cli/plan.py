"""`modcool plan`, and the planning options that `simulate` shares."""

import argparse
from typing import Any

from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.prediction import forecast, predict
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    OBJECTIVES,
    STRATEGIES,
    plan,
)
from modcool_artiq.calibration.schedule_file import write_schedule
from modcool_artiq.calibration.values import QUANTITIES, Calibration
from modcool_artiq.cli.common import Report, table

_OPTIONS: dict[str, dict[str, Any]] = {
    "rounds": {"type": int, "help": "the number of rounds; with --target, the most allowed"},
    "strategy": {"choices": STRATEGIES, "help": f"default: {DEFAULT_STRATEGY}"},
    "target": {"type": float, "help": "take the fewest rounds that reach this n̄, or this P(0)"},
    "objective": {"choices": OBJECTIVES, "help": "the least true mean (default), or the most P(0)"},
    "nbar_uncertainty": {"type": float, "help": "the initial n̄'s relative standard deviation"},
    "sideband_pulses": {"type": int, "help": "red-sideband pulses to finish with"},
}
_NOISES = ("repump_recoil", "heating_rate", "dephasing_rate")
_ION = ("eta", "rabi_frequency", *_NOISES)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `plan`."""
    for name, settings in _OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), **settings)


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return those of them that were given."""
    return {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nbar", type=float, required=True, help="the initial n̄")
    add_options(parser)
    parser.add_argument("--csv", metavar="FILE", help="also write the schedule to FILE")
    group = parser.add_argument_group("a real ion to plan for, in place of an ideal one")
    for name in _ION:
        group.add_argument("--" + name.replace("_", "-"), type=float, help=QUANTITIES[name].meaning)


def _calibration(args: argparse.Namespace) -> Calibration:
    given = {name: value for name in _ION if (value := getattr(args, name)) is not None}
    ideal = dict.fromkeys(_NOISES, 0.0)
    return Calibration(lamb_dicke_orders=float("eta" in given), **(ideal | given))


def execute(args: argparse.Namespace) -> Report:
    known = _calibration(args)
    schedule = plan(args.nbar, calibration=known, **given_options(args))
    rounds = predict(schedule, args.nbar)
    if args.csv:
        write_schedule(schedule, args.csv)
    shown = [name for name in schedule.columns() if not name.startswith("phase")]
    notes = ["nbar is an ideal ion's true mean."]
    if any(row["nbar_thermal"] is not None for row in rounds):
        shown.append("nbar_thermal")
        notes.append("nbar_thermal assumes a thermal state before each round.")
    if (ion := Imperfections.of(known)) != Imperfections():
        expected = forecast(schedule.rounds, args.nbar, 0, ion)[1:]
        rounds = [row | {"nbar_expected": e.nbar} for row, e in zip(rounds, expected, strict=True)]
        shown.append("nbar_expected")
        notes.append("nbar_expected estimates the true mean of the ion that was planned for.")
    if rough := [number for number, row in enumerate(rounds, 1) if not row["exact"]]:
        notes.append(f"From round {rough[0]} on, nbar is approximate.")
    if "phase" in schedule.columns():
        notes.append("--json and --csv also give each measurement pulse's phase.")
    rows = [{key: row.get(key) for key in (*shown, "nbar")} for row in rounds]
    lines = [
        f"{schedule.strategy} schedule from n̄ = {args.nbar:g}: {len(rounds)} rounds",
        table([{"round": number, **row} for number, row in enumerate(rows, 1)]),
        *notes,
    ]
    data = {"strategy": schedule.strategy, "initial_nbar": args.nbar, "rounds": rounds}
    return Report(data, "\n".join(lines))
