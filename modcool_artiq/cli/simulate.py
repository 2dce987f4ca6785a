"""`modcool simulate`."""

import argparse
import dataclasses

from modcool_artiq.calibration.schedule_file import read_schedule
from modcool_artiq.cli.common import Report, add_lab_arguments, open_lab, progress_bar, table
from modcool_artiq.cli.plan import add_options, given_options
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES
from modcool_artiq.errors import InputError

_COLUMNS = ("nbar", "nbar_err", "p0", "p0_err", "tail", "tail_err")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_options(parser)
    parser.add_argument("--schedule", metavar="FILE", help="play this schedule, as it is given")
    parser.add_argument(
        "--trajectories", type=int, default=DEFAULT_TRAJECTORIES, help="to average a noisy ion over"
    )


def execute(args: argparse.Namespace) -> Report:
    options = given_options(args)
    if options if args.schedule else not options.keys() & {"rounds", "target"}:
        raise InputError("give either --rounds or --target with their options, or --schedule alone")
    lab = open_lab(args)
    if args.schedule:
        schedule = read_schedule(args.schedule)
    else:
        schedule = lab.plan(options.pop("rounds", None), **options)
    with progress_bar() as show:
        found = lab.simulate(schedule, args.trajectories, lambda done: show("simulating", done))
    states = [dataclasses.asdict(state) for state in (found.initial, *found.rounds)]
    ion = args.ion or emulation_of(lab.device_db)["name"]
    lines = [
        f"{schedule.strategy} schedule on the {ion} ion: {found.duration * 1e6:.0f} µs, "
        f"{found.repumps} repumps",
        table([{"round": n, **{key: s[key] for key in _COLUMNS}} for n, s in enumerate(states)]),
        "nbar is the true mean, p0 the ground state's population, and tail that of n ≥ 4.",
    ]
    data = {
        "strategy": schedule.strategy,
        "ion": ion,
        "initial": states[0],
        "rounds": states[1:],
    }
    return Report({**data, "duration": found.duration, "repumps": found.repumps}, "\n".join(lines))
