"""`modcool simulate`."""

import argparse
import dataclasses

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.strategies import TIMED
from modcool_artiq.calibration.schedule_file import read_schedule
from modcool_artiq.cli.common import Report, add_lab_arguments, open_lab, progress_bar, table
from modcool_artiq.cli.plan import (
    add_options,
    cooled_modes,
    expected_data,
    given_options,
    warning_lines,
)
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES, MotionalState
from modcool_artiq.errors import InputError

# A forecast is good to this much of P(0), and to this share of the mean or this much of it.
_GROUND, _SHARE, _QUANTA = 0.03, 0.3, 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_options(parser)
    parser.add_argument(
        "--schedule", metavar="FILE", help="play this schedule, as it is given (default: plan one)"
    )
    parser.add_argument(
        "--trajectories",
        type=int,
        default=DEFAULT_TRAJECTORIES,
        help=f"to average a noisy ion over (default: {DEFAULT_TRAJECTORIES})",
    )


def _texts(state: MotionalState) -> dict[str, str]:
    return {
        name: value_text(getattr(state, name), getattr(state, name + "_err"))
        for name in ("nbar", "p0", "tail")
    }


def _misses(state: MotionalState, expected: dict[str, float]) -> bool:
    """Tell whether the truth is beyond the forecast's accuracy, by more than its own noise."""
    allowed = max(_SHARE * state.nbar, _QUANTA) + 3 * state.nbar_err
    return (
        abs(state.nbar - expected["nbar"]) > allowed
        or abs(state.p0 - expected["p0"]) > _GROUND + 3 * state.p0_err
    )


def execute(args: argparse.Namespace) -> Report:
    options = given_options(args)
    sized = options.keys() & {"rounds", "target", "duration"} or options.get("strategy") in TIMED
    if options if args.schedule else not sized:
        raise InputError(
            "give either --rounds, --target or --strategy auto with their options, or --schedule "
            "alone"
        )
    lab = open_lab(args)
    if args.schedule:
        schedule = read_schedule(args.schedule)
    else:
        schedule = lab.plan(options.pop("rounds", None), **options)
    with progress_bar() as show:
        found = lab.simulate(schedule, args.trajectories, lambda done: show("simulating", done))
    modes = cooled_modes(args, schedule)
    expected = expect(schedule, lab.ion.parameters.doppler_nbar, lab.calibration, modes)
    ends = {mode: expected_data(expected, mode) for mode in modes}
    if missed := [mode for mode in modes if _misses(found.modes[mode], ends[mode])]:
        surprise = (
            f"The {' and '.join(missed)} result is not what the calibration predicts: a value is "
            "off, or the ion has noise that no value describes. Run Autocalibrate."
        )
        expected = dataclasses.replace(expected, warnings=(*expected.warnings, surprise))
    names = [item.mode for item in schedule.rounds[:1] + schedule.rounds] or ["axial"]
    states = list(zip((found.initial, *found.rounds), names, (0.0, *found.times), strict=True))
    rows = [
        {"round": number, "time": value_text(time, unit="s", digits=4)}
        | ({"mode": mode} if modes != ("axial",) else {})
        | _texts(state)
        for number, (state, mode, time) in enumerate(states)
    ]
    ion = args.ion or emulation_of(lab.device_db)["name"]
    lines = [
        f"{schedule.strategy} schedule on the {ion} ion: "
        f"{value_text(found.duration, unit='s', digits=4)}, {found.repumps} repumps, "
        f"{value_text(found.photons, digits=3)} photons",
        table(rows),
        "nbar is the true mean, p0 the ground state's population, and tail that of n ≥ 4.",
        *(
            "The {} mode ends at nbar {nbar} and p0 {p0}; the planner expected {} and {}.".format(
                mode,
                *(value_text(value, digits=3) for value in ends[mode].values()),
                **_texts(found.modes[mode]),
            )
            for mode in modes
        ),
        *warning_lines(expected),
    ]
    initial, *rounds = (dataclasses.asdict(s) | {"mode": m, "time": t} for s, m, t in states)
    data = {
        "strategy": schedule.strategy,
        "ion": ion,
        "initial": initial,
        "rounds": rounds,
        "duration": found.duration,
        "repumps": found.repumps,
        "photons": found.photons,
        "expected": ends[modes[0]] | {"duration": expected.duration},
        "modes": {m: dataclasses.asdict(found.modes[m]) | {"expected": ends[m]} for m in modes},
        "warnings": list(expected.warnings),
    }
    return Report(data, "\n".join(lines))
