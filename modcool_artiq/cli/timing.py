"""`modcool timing` draws the signals of one shot, and can export them for a waveform viewer."""

import argparse

from modcool_artiq.analysis.plots import check_plot_file, save_figure
from modcool_artiq.calibration.schedule_file import read_schedule
from modcool_artiq.cli.common import Report, add_lab_arguments, open_lab, with_source
from modcool_artiq.cli.plan import add_options, given_options
from modcool_artiq.errors import InputError
from modcool_artiq.files.text import check_text_name, write_whole
from modcool_artiq.lab.timing_diagram import draw_timing

# This many cooling rounds are few enough for each pulse to show in the diagram.
_DEFAULT_ROUNDS = 3
_MICROSECONDS_PER_SECOND = 1e6
# The label of each time in the report, by its key in the JSON. A dead time is a dark gap between
# 729 nm pulses. Slack is the time by which an RTIO event was submitted early.
_LABELS = {
    "duration": "duration",
    "dead_time": "longest dead time",
    "shot_slack": "least slack in the shot",
    "setup_slack": "least slack in set-up",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_lab_arguments(parser)
    add_options(parser)
    parser.epilog = (
        f"Without --rounds, --target or --duration, the shot has {_DEFAULT_ROUNDS} rounds."
    )
    parser.add_argument("--schedule", metavar="FILE", help="play this schedule, as it is given")
    parser.add_argument("--png", metavar="FILE", default="timing.png", help="default: %(default)s")
    parser.add_argument("--vcd", metavar="FILE", help="also write every signal to FILE")


def execute(args: argparse.Namespace) -> Report:
    """Play one shot on the emulated crate, and write its diagram."""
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
        if "target" not in options and "duration" not in options:
            options.setdefault("rounds", _DEFAULT_ROUNDS)
        schedule = lab.plan(**options)
    # Empty the trap. The light does not depend on the ion, whose motion is slow to compute.
    lab.ion.lose()
    signals = lab.record_shot(schedule)

    title = f"One shot with {len(schedule.rounds)} {schedule.strategy} round(s), emulated"
    save_figure(draw_timing(signals, lab.crate.topology, title), args.png)
    if args.vcd:
        write_whole(args.vcd, signals.vcd())

    times = {
        "duration": signals.duration_mu * signals.ref_period,
        "dead_time": max(signals.dead_times, default=None),
        "shot_slack": signals.shot_slack,
        "setup_slack": signals.setup_slack,
    }
    lines = [title]
    for key, seconds in times.items():
        if seconds:
            lines.append(f"{_LABELS[key]:<24}{seconds * _MICROSECONDS_PER_SECOND:9.2f} µs")
    lines += [f"wrote {file}" for file in (args.png, args.vcd) if file]
    report = Report({**times, "plot": args.png, "vcd": args.vcd}, "\n".join(lines))
    return with_source(report, lab.values_in_force)
