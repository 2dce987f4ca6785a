"""Compare the strategies on the `paper` ion: the figures and tables of docs/strategies.md.

Name some parts to run only those. The two plots are written to docs/images. Each part takes the
number of trajectories to emulate, and yields its table's heading and then its rows.
"""

import argparse
import enum
import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import numpy as np
import scipy

from modcool_artiq import Lab, Round, Schedule, plan
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.plots import new_figure, save_figure
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.timing import round_times
from modcool_artiq.emulator import IonParameters, load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.lab.simulation import Simulation
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.rounds import ContinuousStep, ModularRound
from modcool_artiq.pulses.builder import PulseBuilder

IMAGES = Path(__file__).parents[1] / "docs" / "images"
# Unless a part says otherwise, the ion starts at this n̄ and is cooled to this mean.
NBAR = 34.0
TARGET = 0.05
TIMED = ("auto", "continuous")
# A strong and a weak carrier Rabi frequency, in Hz.
RABI_FREQUENCIES = (300e3, 50e3)
# In this trap, the hot ions reach the level at which the force vanishes.
SOFT_TRAP = {"axial_frequency": 5e5, "eta": 0.14, "doppler_nbar": 50, "heating_rate": 1000}
# A repump lasts so many time constants of the 854 and 397 nm light.
REPUMP_TIME_CONSTANTS = 15
# The rate equations have so many levels, and drop rates below this (1/s) to stay sparse.
RATE_LEVELS = 500
LEAST_RATE = 1e-6
# This share of the ions that leave D5/2 needs optical pumping.
PUMPED_SHARE = 0.34

Rows = Iterator[list[str]]


def ion_with(name: str = "paper", **changes: float) -> IonParameters:
    """Return a built-in ion with some changes, by default at `NBAR`."""
    return load_ion(name).replace(**{"doppler_nbar": NBAR} | changes)


def perfect_calibration(**changes: float) -> Calibration:
    """Return perfect knowledge of the `paper` ion with some changes."""
    return Calibration(**data_sheet_values(ion_with(**changes)))


def planned(calibration: Calibration, strategy: str, **options: float) -> Schedule:
    """Return a plan from the calibration's Doppler n̄. The `options` are those of `plan`."""
    nbar = calibration.axial.doppler_nbar
    return plan(nbar, strategy=strategy, calibration=calibration, **options)


def played(
    ion: IonParameters, strategy: str, trajectories: int, **options: float | str
) -> Simulation:
    """Plan with perfect knowledge of the ion, and play the plan through the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, ion, seed=1)
        lab.calibrate(**data_sheet_values(lab.ion.parameters))
        return lab.simulate(lab.plan(strategy=strategy, **options), trajectories)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3f}"


def count_modular(rounds: Sequence[Round]) -> int:
    return sum(isinstance(item, ModularRound) for item in rounds)


def headline(trajectories: int) -> Rows:
    """Play both timed strategies through the kernels, in strong and in weak light."""
    yield ["Ω/2π (kHz)", "Strategy", "Time (ms)", "True mean", "P(0)", "Photons"]
    for rabi, strategy in itertools.product(RABI_FREQUENCIES, TIMED):
        result = played(ion_with(rabi_frequency=rabi), strategy, trajectories, target=TARGET)
        yield [
            f"{rabi / 1e3:g}",
            f"`{strategy}`",
            milliseconds(result.duration),
            value_text(result.final.nbar, result.final.nbar_err),
            f"{result.final.p0:.3f}",
            f"{result.photons:.0f}",
        ]


def modes(trajectories: int) -> Rows:
    """Cool every mode through the kernels."""
    yield ["Strategy", "Time (ms)", *(f"`{name}`" for name in MODE_NAMES), "Photons"]
    for strategy in TIMED:
        result = played(
            ion_with(doppler_nbar=14.7), strategy, trajectories, target=0.1, modes="all"
        )
        means = [value_text(state.nbar, state.nbar_err) for state in result.modes.values()]
        yield [f"`{strategy}`", milliseconds(result.duration), *means, f"{result.photons:.0f}"]


def vanishing(trajectories: int) -> Rows:
    """Play `auto` in the soft trap, where the first sideband vanishes for hot ions."""
    yield ["Ion", "Time (ms)", "True mean", "P(0)"]
    for name in ("paper", "lab"):
        result = played(ion_with(name, **SOFT_TRAP), "auto", trajectories // 4)
        mean = value_text(result.final.nbar, result.final.nbar_err)
        yield [f"`{name}`", milliseconds(result.duration), mean, f"{result.final.p0:.3f}"]


def calibrated(trajectories: int) -> Rows:
    """Play `auto` on the `lab` ion after Autocalibrate, and then with perfect knowledge."""

    def outcome(lab: Lab, target: float | None) -> str:
        schedule = lab.plan(None, "auto", lab.calibration.axial.doppler_nbar, target=target)
        end = lab.simulate(schedule, trajectories // 8).final
        return f"{end.nbar:.3f} / {value_text(end.p0, end.p0_err)}"

    yield ["Trap", "Seed", "Passed", "Calibrated mean / P(0)", "Perfect mean / P(0)"]
    cases = (("paper", {}, TARGET, 0), ("paper", {}, TARGET, 1), ("soft", SOFT_TRAP, None, 0))
    for trap, changes, target, seed in cases:
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, ion_with("lab", **changes), seed=seed)
            passed = lab.run("Autocalibrate").results["ok"]
            after_calibration = outcome(lab, target)
            lab.calibrate(**data_sheet_values(lab.ion.parameters))
            yield [trap, str(seed), str(passed), after_calibration, outcome(lab, target)]


def power(_trajectories: int) -> Rows:
    """Give both tones together the RF power of one alone, so that each has Ω/√2."""
    usual_drive = PulseBuilder.drive

    # Both the planner's models and the layout of its pulses ask this method for their drive.
    def equal_power_drive(
        builder: PulseBuilder, tones: tuple[str, ...], level: float = 1.0, order: int = 0
    ) -> Drive:
        return usual_drive(builder, tones, min(level, 1 / math.sqrt(len(tones))), order)

    yield ["Ω/2π of a lone tone (kHz)", "`auto` (ms)", "`continuous` (ms)", "Modular rounds"]
    with mock.patch.object(PulseBuilder, "drive", equal_power_drive):
        for rabi in RABI_FREQUENCIES:
            # Plans and drives are cached by their calibration. One more Hz keeps these apart.
            calibration = perfect_calibration(rabi_frequency=rabi + 1)
            auto, continuous = (planned(calibration, name, target=TARGET).rounds for name in TIMED)
            yield [
                f"{rabi / 1e3:g}",
                milliseconds(sum(round_times(auto, calibration))),
                milliseconds(sum(round_times(continuous, calibration))),
                str(count_modular(auto)),
            ]


def robustness(_trajectories: int) -> Rows:
    """Forecast three plans on ions that differ from the one that they were made for."""
    calibration = perfect_calibration()
    schedules = [planned(calibration, name, target=TARGET) for name in TIMED]
    schedules.append(planned(calibration, "composite", rounds=12))
    yield ["The ion's true value", *(f"`{schedule.strategy}`" for schedule in schedules)]
    for name, hotter, stronger in (("As planned", 1, 1), ("n̄ +20 %", 1.2, 1), ("Ω −5 %", 1, 0.95)):
        truth = calibration.replace(rabi_frequency=stronger * calibration.rabi_frequency)
        row = [name]
        for schedule in schedules:
            end = expect(schedule.scaled(stronger, stronger), hotter * NBAR, truth).final[AXIAL]
            row.append(f"{end.nbar:.3f} / {end.ground:.3f}")
        yield row


class Detail(enum.IntEnum):
    """How much the rate equations take in. Each also has all that comes before it."""

    FIRST_ORDER = enum.auto()
    TRUE_COUPLING = enum.auto()
    PUMPING_TIME = enum.auto()
    CARRIER = enum.auto()


def rate_equations(schedule: Schedule, calibration: Calibration, detail: Detail) -> list[float]:
    """Return the mean after each step, by rate equations that share no code with the planner."""
    n, mode = np.arange(RATE_LEVELS), calibration.axial
    rabi = math.tau * calibration.rabi_frequency
    laguerre = n
    if detail >= Detail.TRUE_COUPLING:
        laguerre = scipy.special.eval_genlaguerre(np.maximum(n - 1, 0), 1, mode.eta**2)
    sideband_squared = (mode.eta * rabi * laguerre) ** 2 / np.maximum(n, 1)
    sideband_squared[0] = 0
    pumping_time = PUMPED_SHARE / calibration.pump_rate if detail >= Detail.PUMPING_TIME else 0.0
    carrier_squared = np.zeros(RATE_LEVELS)
    if detail >= Detail.CARRIER:
        carrier_squared = (rabi * scipy.special.eval_laguerre(n, mode.eta**2)) ** 2

    # These are the rates of heating by one quantum a second.
    heating = np.diag(n[1:], 1) + np.diag(n[1:], -1) + 0.0
    heating -= np.diag(heating.sum(axis=0))
    recoil = scipy.linalg.expm(calibration.repump_recoil * heating)
    populations = (NBAR / (NBAR + 1)) ** n / (NBAR + 1)
    means = []
    for step in schedule.rounds:
        # A level falls after the mean time Γ/Ω² + 2/Γ + the pumping time.
        down = sideband_squared / (step.rate + sideband_squared * (2 / step.rate + pumping_time))
        idle = carrier_squared * step.rate / (step.rate**2 + (2 * math.tau * mode.frequency) ** 2)
        matrix = recoil @ (np.diag(down[1:], 1) + np.diag(idle)) - np.diag(down + idle)
        matrix += mode.heating_rate * heating
        matrix[abs(matrix) <= LEAST_RATE] = 0
        sparse = scipy.sparse.csr_array(matrix * step.duration)
        populations = scipy.sparse.linalg.expm_multiply(sparse, populations)
        means.append(float(populations @ n))
    return means


def rates(trajectories: int) -> Rows:
    """Follow one plan of continuous cooling by rate equations, the planner and the emulator."""
    calibration = perfect_calibration()
    schedule = planned(calibration, "continuous", target=TARGET)
    expected = expect(schedule, NBAR, calibration)
    shown_steps = (1, 3, 5, len(schedule.rounds) - 1)
    yield ["Model", *(f"{expected.times[step + 1] * 1e3:.2f} ms" for step in shown_steps)]
    names = "Rate equations", "with the true coupling", "and the pumping time", "and the carrier"
    for name, detail in zip(names, Detail, strict=True):
        means = rate_equations(schedule, calibration, detail)
        yield [name, *(f"{means[step]:.3g}" for step in shown_steps)]
    states = expected.states[1:]
    yield ["Bloch equations", *(f"{states[step][AXIAL].nbar:.3g}" for step in shown_steps)]
    true = played(ion_with(), "continuous", trajectories // 2, target=TARGET).rounds
    yield ["Emulator", *(value_text(true[step].nbar, true[step].nbar_err) for step in shown_steps)]


def curves(_trajectories: int) -> Rows:
    """Plot the forecast mean against time. Each point is the end of a plan of its own."""
    calibration = perfect_calibration()
    targets = [{"target": target} for target in (12, 2, 0.3, TARGET, 0.006)]
    plans = {
        **dict.fromkeys(TIMED, targets),
        "composite": [{"rounds": count} for count in (2, 5, 8, 12, 17)],
        "optimal": [{"rounds": count} for count in (4, 9, 15, 22)],
        # The first rounds of these two do not depend on how many follow, so one plan serves.
        "gentle": [{"rounds": 28}],
        "paper": [{"rounds": 28}],
        "sideband": [{"rounds": count} for count in (30, 70, 110)],
    }
    figure = new_figure(7.5, 4.6)
    axes = figure.subplots()
    yield ["Strategy", "Time (ms)", "True mean", "Photons"]
    for strategy, all_options in plans.items():
        forecasts = [
            expect(planned(calibration, strategy, **options), NBAR, calibration)
            for options in all_options
        ]
        if len(forecasts) == 1:
            times = list(forecasts[0].times)
            means = [state[AXIAL].nbar for state in forecasts[0].states]
        else:
            times = [0.0, *(forecast.duration for forecast in forecasts)]
            means = [NBAR, *(forecast.final[AXIAL].nbar for forecast in forecasts)]
        width = 2.4 if strategy in TIMED else 1.2
        axes.semilogy(np.array(times) * 1e3, means, ".-", label=strategy, lw=width)
        for forecast in forecasts:
            mean = f"{forecast.final[AXIAL].nbar:.3g}"
            yield [strategy, milliseconds(forecast.duration), mean, f"{forecast.photons:.0f}"]
    axes.set(xlabel="Time after Doppler cooling (ms)", ylabel="True mean n̄", xlim=(0, 1.7))
    axes.set_title("The paper ion from n̄ = 34, with Ω = 2π × 300 kHz for each tone")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    save_figure(figure, IMAGES / "strategies.png")


def choice_of_auto(nbar: float, rabi: float, repump: float) -> tuple[str, float]:
    """Return a label for what `auto` chooses, and its time over that of `continuous`."""
    rate = REPUMP_TIME_CONSTANTS / repump
    calibration = perfect_calibration(
        doppler_nbar=nbar, rabi_frequency=rabi, repump_rate=rate, pump_rate=rate
    ).replace(repump_time=repump)
    auto, continuous = (planned(calibration, name, target=TARGET).rounds for name in TIMED)
    label = "C" if isinstance(auto[-1], ContinuousStep) else "P"
    if count_modular(auto):
        label = f"{count_modular(auto)} M + {label}"
    return label, sum(round_times(auto, calibration)) / sum(round_times(continuous, calibration))


def winners(_trajectories: int) -> Rows:
    """Map what `auto` chooses, and its time over that of `continuous`, by the planner's model."""
    nbars = (2, 5, 15, 40)
    rabis = (50e3, 150e3, 400e3)
    repumps = (3e-6, 10e-6, 40e-6)
    figure = new_figure(10, 3.4)
    yield ["Repump (µs)", "Ω/2π (kHz)", *(f"n̄ = {nbar}" for nbar in nbars)]
    for axes, repump in zip(figure.subplots(1, 3, sharey=True), repumps, strict=True):
        ratios = np.ones((len(rabis), len(nbars)))
        for row, rabi in enumerate(rabis):
            for column, nbar in enumerate(nbars):
                label, ratio = choice_of_auto(nbar, rabi, repump)
                ratios[row, column] = ratio
                colour = "white" if ratio < 0.75 else "black"  # Quick plans have dark cells.
                axes.text(column, row, f"{label}\n{ratio:.2f}", ha="center", va="center", c=colour)
            yield [f"{repump * 1e6:g}", f"{rabi / 1e3:g}", *(f"{x:.2f}" for x in ratios[row])]
        image = axes.imshow(ratios, "Blues_r", origin="lower", aspect="auto", vmin=0.6, vmax=1)
        axes.set_xticks(range(len(nbars)), nbars)
        axes.set_yticks(range(len(rabis)), [f"{rabi / 1e3:g}" for rabi in rabis])
        axes.set(title=f"Repump of {repump * 1e6:g} µs", xlabel="Initial n̄")
    figure.axes[0].set_ylabel("Ω/2π (kHz)")
    figure.colorbar(image, label="Time of auto over continuous", extend="min")
    save_figure(figure, IMAGES / "winners.png")


PARTS = (headline, curves, winners, modes, vanishing, rates, power, robustness, calibrated)


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--trajectories", type=int, default=32768)
    args = parser.parse_args()
    for name in args.parts or parts:
        rows = parts[name](args.trajectories)
        heading = next(rows)
        print(f"\n{name}\n\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
