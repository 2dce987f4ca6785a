"""`modcool simulate` plays a schedule on the emulator, and shows the truth beside the forecast.

A schedule is a list of cooling rounds. The truth is the emulated ion's own motional state, which no
experiment could read. The forecast is what the planner expects from the lab's calibration. A
trajectory is one random history of the ion, and p0 is the population of the ground state.
"""

import argparse
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.strategies import TIMED
from modcool_artiq.calibration.schedule_file import read_schedule
from modcool_artiq.cli.common import (
    Report,
    add_lab_arguments,
    open_lab,
    progress_bar,
    table,
    with_source,
)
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
from modcool_artiq.lab.simulation import Simulation
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.schedule import Schedule

# The accuracy of a forecast, as benchmarks/forecasts.py tests it. P(0) is good to this much.
_P0_ACCURACY = 0.03
# The mean is good to this share of itself, or to this many quanta if that is more.
_NBAR_RELATIVE_ACCURACY = 0.3
_NBAR_ABSOLUTE_ACCURACY = 0.05
# The truth is itself an average of trajectories, and may be off by this many standard errors.
_NOISE_SIGMAS = 3


class _Snapshot(NamedTuple):
    """The true state of one mode, `time` seconds after the state preparation."""

    state: MotionalState
    mode: str
    time: float

    def data(self) -> dict[str, object]:
        return {**dataclasses.asdict(self.state), "mode": self.mode, "time": self.time}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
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


def execute(args: argparse.Namespace) -> Report:
    """Plan or read a schedule, play it, and compare the outcome with the planner's forecast."""
    options = given_options(args)
    _check_one_schedule_is_asked_for(args.schedule, options)
    lab = open_lab(args)
    schedule = read_schedule(args.schedule) if args.schedule else lab.plan(**options)
    with progress_bar() as show:
        truth = lab.simulate(schedule, args.trajectories, lambda done: show("simulating", done))

    modes = cooled_modes(args, schedule)
    forecast = expect(schedule, lab.ion.parameters.doppler_nbar, lab.calibration, modes)
    expected = {mode: expected_data(forecast, mode) for mode in modes}
    missed = [mode for mode in modes if _contradicts(truth.modes[mode], expected[mode])]
    if missed:
        surprise = (
            f"The {' and '.join(missed)} result is not what the calibration predicts: a value is "
            "off, or the ion has noise that no value describes. Run Autocalibrate."
        )
        forecast = dataclasses.replace(forecast, warnings=(*forecast.warnings, surprise))

    ion_name = args.ion or emulation_of(lab.device_db)["name"]
    snapshots = _snapshots(schedule, truth)
    lines = [
        f"{schedule.strategy} schedule on the {ion_name} ion: "
        f"{value_text(truth.duration, unit='s', digits=4)}, {truth.repumps} repumps, "
        f"{value_text(truth.photons, digits=3)} photons",
        _table_of(snapshots, show_modes=modes != (AXIAL,)),
        "nbar is the true mean, p0 the ground state's population, and tail that of n ≥ 4.",
        *(_final_line(mode, truth.modes[mode], expected[mode]) for mode in modes),
        *warning_lines(forecast),
    ]
    data = {
        "strategy": schedule.strategy,
        "ion": ion_name,
        "initial": snapshots[0].data(),
        "rounds": [snapshot.data() for snapshot in snapshots[1:]],
        "duration": truth.duration,
        "repumps": truth.repumps,
        "photons": truth.photons,
        "expected": {**expected[modes[0]], "duration": forecast.duration},
        "modes": {
            mode: {**dataclasses.asdict(truth.modes[mode]), "expected": expected[mode]}
            for mode in modes
        },
        "warnings": list(forecast.warnings),
    }
    return with_source(Report(data, "\n".join(lines)), lab.values_in_force)


def _check_one_schedule_is_asked_for(file: str | None, options: Mapping[str, object]) -> None:
    """Refuse a file together with planning options, and options that leave the length open.

    The `TIMED` strategies choose their own number of rounds, and so need no length.
    """
    if file:
        is_clear = not options
    else:
        has_length = any(name in options for name in ("rounds", "target", "duration"))
        is_clear = has_length or options.get("strategy") in TIMED
    if not is_clear:
        raise InputError(
            "give either --rounds, --target or --strategy auto with their options, or --schedule "
            "alone"
        )


def _contradicts(state: MotionalState, expected: Mapping[str, float]) -> bool:
    """Tell whether the truth is beyond the forecast's accuracy, by more than its own noise."""
    nbar_accuracy = max(_NBAR_RELATIVE_ACCURACY * state.nbar, _NBAR_ABSOLUTE_ACCURACY)
    return (
        abs(state.nbar - expected["nbar"]) > nbar_accuracy + _NOISE_SIGMAS * state.nbar_err
        or abs(state.p0 - expected["p0"]) > _P0_ACCURACY + _NOISE_SIGMAS * state.p0_err
    )


def _snapshots(schedule: Schedule, truth: Simulation) -> list[_Snapshot]:
    """Return the state before cooling, and after each round that of the mode which it cools."""
    first_mode = schedule.rounds[0].mode if schedule.rounds else AXIAL
    snapshots = [_Snapshot(truth.initial, first_mode, 0.0)]
    for item, state, time in zip(schedule.rounds, truth.rounds, truth.times, strict=True):
        snapshots.append(_Snapshot(state, item.mode, time))
    return snapshots


def _table_of(snapshots: list[_Snapshot], show_modes: bool) -> str:
    rows = []
    for number, (state, mode, time) in enumerate(snapshots):
        row = {"round": number, "time": value_text(time, unit="s", digits=4)}
        if show_modes:
            row["mode"] = mode
        row["nbar"] = value_text(state.nbar, state.nbar_err)
        row["p0"] = value_text(state.p0, state.p0_err)
        row["tail"] = value_text(state.tail, state.tail_err)
        rows.append(row)
    return table(rows)


def _final_line(mode: str, state: MotionalState, expected: Mapping[str, float]) -> str:
    return (
        f"The {mode} mode ends at nbar {value_text(state.nbar, state.nbar_err)} and "
        f"p0 {value_text(state.p0, state.p0_err)}; the planner expected "
        f"{value_text(expected['nbar'], digits=3)} and {value_text(expected['p0'], digits=3)}."
    )
