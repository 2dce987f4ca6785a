"""`modcool timing`."""

import argparse

from modcool_artiq.analysis.plots import check_plot_file, save_figure
from modcool_artiq.calibration.schedule_file import read_schedule
from modcool_artiq.cli.common import Report, add_lab_arguments, open_lab
from modcool_artiq.cli.plan import add_options, given_options
from modcool_artiq.errors import InputError
from modcool_artiq.files.text import check_text_name, write_whole
from modcool_artiq.lab.oscilloscope import time_shot
from modcool_artiq.lab.timing_diagram import draw_timing

_DEFAULT_ROUNDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_options(parser)
    parser.epilog = (
        f"Without --rounds, --target or --duration, the shot has {_DEFAULT_ROUNDS} rounds."
    )
    parser.add_argument("--schedule", metavar="FILE", help="play this schedule, as it is given")
    parser.add_argument("--png", metavar="FILE", default="timing.png", help="default: %(default)s")
    parser.add_argument("--vcd", metavar="FILE", help="also write every signal to FILE")


def execute(args: argparse.Namespace) -> Report:
    options = given_options(args)
    if args.schedule and options:
        raise InputError("give either --schedule, or --rounds and --strategy with their options")
    check_plot_file(args.png)
    if args.vcd:
        check_text_name(args.vcd, "the signals", (".vcd",))
    lab = open_lab(args)
    if args.schedule:
        schedule = read_schedule(args.schedule)
    else:
        usual = None if options.keys() & {"target", "duration"} else _DEFAULT_ROUNDS
        schedule = lab.plan(options.pop("rounds", usual), **options)
    lab.ion.lose()  # The light does not depend on the ion, whose motion is slow to compute.
    timing = time_shot(lab._environment(), lab.crate, schedule)
    title = f"One shot with {len(schedule.rounds)} {schedule.strategy} round(s), emulated"
    save_figure(draw_timing(timing, lab.crate.topology, title), args.png)
    if args.vcd:
        write_whole(args.vcd, timing.vcd())
    data = {
        "duration": timing.duration_mu * timing.ref_period,
        "dead_time": max(timing.dead_times, default=None),
        "shot_slack": timing.shot_slack,
        "setup_slack": timing.setup_slack,
    }
    labels = "duration", "longest dead time", "least slack in the shot", "least slack in set-up"
    figures = zip(labels, data.values(), strict=True)
    lines = [title, *(f"{label:<24}{value * 1e6:9.2f} µs" for label, value in figures if value)]
    lines += [f"wrote {file}" for file in (args.png, args.vcd) if file]
    return Report({**data, "plot": args.png, "vcd": args.vcd}, "\n".join(lines))
