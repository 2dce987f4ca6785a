"""`modcool plan`."""

import argparse

from modcool_artiq.calibration.schedule_file import write_schedule
from modcool_artiq.calibration.strategies import DEFAULT_STRATEGY, STRATEGIES, plan, predict
from modcool_artiq.cli.common import Report, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nbar", type=float, required=True, help="the initial n̄")
    parser.add_argument("--rounds", type=int, required=True)
    parser.add_argument("--strategy", choices=STRATEGIES, default=DEFAULT_STRATEGY)
    parser.add_argument("--csv", metavar="FILE", help="also write the schedule to FILE")


def execute(args: argparse.Namespace) -> Report:
    schedule = plan(args.nbar, args.rounds, args.strategy)
    rounds = predict(schedule, args.nbar)
    if args.csv:
        write_schedule(schedule, args.csv)
    lines = [
        f"{args.strategy} schedule from n̄ = {args.nbar:g}",
        table([{"round": number, **row} for number, row in enumerate(rounds, 1)]),
        "nbar_thermal assumes a thermal state before each round; nbar is an ideal ion's true mean.",
    ]
    data = {"strategy": args.strategy, "initial_nbar": args.nbar, "rounds": rounds}
    return Report(data, "\n".join(lines))
