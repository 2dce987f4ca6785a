"""Compare the strategies on the `paper` ion: the figures and tables of docs/strategies.md.

Name some parts to run only those. The two plots are written to docs/images.
"""

import argparse
import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy

from modcool_artiq import Lab, Schedule, plan
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.plots import new_figure, save_figure
from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.emulator import load_ion
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.lab.simulation import Simulation
from modcool_artiq.model.calibration import Calibration

IMAGES = Path(__file__).parents[1] / "docs" / "images"
NBAR, TARGET = 34.0, 0.05
TIMED = ("auto", "continuous")
SOFT_TRAP = {"axial_frequency": 5e5, "eta": 0.14, "doppler_nbar": 50, "heating_rate": 1000}
Rows = Iterator[list[str]]


def known_of(ion: str = "paper", **changes: float) -> Calibration:
    """Return perfect knowledge of an ion, by default at `NBAR`."""
    return Calibration(**known_values(load_ion(ion).replace(**{"doppler_nbar": NBAR} | changes)))


def planned(known: Calibration, strategy: str, rounds: int | None = None, **goal: Any) -> Schedule:
    return plan(known.doppler_nbar, rounds, strategy, calibration=known, **goal)


def played(
    strategy: str, trajectories: int, goal: dict[str, Any], ion: str = "paper", **changes: float
) -> Simulation:
    """Plan with perfect knowledge, and play through the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, load_ion(ion).replace(**{"doppler_nbar": NBAR} | changes), seed=1)
        lab.calibrate(**known_values(lab.ion.parameters))
        return lab.simulate(lab.plan(strategy=strategy, **goal), trajectories)


def milliseconds(time: float) -> str:
    return f"{time * 1e3:.3f}"


def headline(trajectories: int) -> Rows:
    yield ["Ω/2π (kHz)", "Strategy", "Time (ms)", "True mean", "P(0)", "Photons"]
    for rabi, strategy in itertools.product((300e3, 50e3), TIMED):
        found = played(strategy, trajectories, {"target": TARGET}, rabi_frequency=rabi)
        last = found.final
        yield [
            *(f"{rabi / 1e3:g}", f"`{strategy}`", milliseconds(found.duration)),
            *(value_text(last.nbar, last.nbar_err), f"{last.p0:.3f}", f"{found.photons:.0f}"),
        ]


def modes(trajectories: int) -> Rows:
    yield ["Strategy", "Time (ms)", "`axial`", "`radial_1`", "`radial_2`", "Photons"]
    for strategy in TIMED:
        found = played(strategy, trajectories, {"target": 0.1, "modes": "all"}, doppler_nbar=14.7)
        means = [value_text(state.nbar, state.nbar_err) for state in found.modes.values()]
        yield [f"`{strategy}`", milliseconds(found.duration), *means, f"{found.photons:.0f}"]


def vanishing(trajectories: int) -> Rows:
    yield ["Ion", "Time (ms)", "True mean", "P(0)"]
    for ion in ("paper", "lab"):
        found = played("auto", trajectories // 4, {}, ion, **SOFT_TRAP)
        mean = value_text(found.final.nbar, found.final.nbar_err)
        yield [f"`{ion}`", milliseconds(found.duration), mean, f"{found.final.p0:.3f}"]


def calibrated(trajectories: int) -> Rows:
    """Play `auto` on the `lab` ion after Autocalibrate, and then with perfect knowledge."""
    yield ["Trap", "Seed", "Passed", "Calibrated mean / P(0)", "Perfect mean / P(0)"]
    traps = {"paper": ({"doppler_nbar": NBAR}, {"target": TARGET}), "soft": (SOFT_TRAP, {})}
    for name, seed in (("paper", 0), ("paper", 1), ("soft", 0)):
        changes, goal = traps[name]
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, load_ion("lab").replace(**changes), seed=seed)
            row = [name, str(seed), str(lab.run("Autocalibrate").results["ok"])]
            for _ in range(2):
                schedule = lab.plan(None, "auto", lab.calibration.doppler_nbar, **goal)
                end = lab.simulate(schedule, trajectories // 8).final
                row.append(f"{end.nbar:.3f} / {value_text(end.p0, end.p0_err)}")
                lab.calibrate(**known_values(lab.ion.parameters))
        yield row


def power(_: int) -> Rows:
    """Both tones together get the RF power of one alone, and so Ω/√2 each."""
    yield ["Ω/2π of a lone tone (kHz)", "`auto` (ms)", "`continuous` (ms)", "Modular rounds"]
    usual = timing.unit_time
    with mock.patch.object(timing, "unit_time", lambda *both: math.sqrt(2) * usual(*both)):
        for rabi in (300e3, 50e3):
            known = known_of(rabi_frequency=rabi + 1)  # Plans are remembered by their calibration.
            found = [planned(known, strategy, target=TARGET).rounds for strategy in TIMED]
            times = [milliseconds(sum(timing.round_times(rounds, known))) for rounds in found]
            yield [f"{rabi / 1e3:g}", *times, str(sum(bool(item.alpha) for item in found[0]))]


def robustness(_: int) -> Rows:
    known = known_of()
    schedules = [planned(known, name, target=TARGET) for name in TIMED]
    schedules.append(planned(known, "composite", 12))
    yield ["The ion's true value", *(f"`{schedule.strategy}`" for schedule in schedules)]
    for name, hotter, stronger in (("As planned", 1, 1), ("n̄ +20 %", 1.2, 1), ("Ω −5 %", 1, 0.95)):
        true = known.replace(rabi_frequency=stronger * known.rabi_frequency)
        ends = [expect(s.scaled(stronger, stronger), hotter * NBAR, true).final for s in schedules]
        yield [name, *(f"{end['axial'].nbar:.3f} / {end['axial'].ground:.3f}" for end in ends)]


def rate_equations(schedule: Schedule, known: Calibration, effects: int) -> list[float]:
    """Return the mean after each step, by rate equations that share no code with the planner.

    The first so many `effects` are on: the true coupling, the pumping time, the carrier.
    """
    n = np.arange(500)
    rabi, eta = math.tau * known.rabi_frequency, known.eta
    laguerre = scipy.special.eval_genlaguerre(np.maximum(n - 1, 0), 1, eta**2) if effects else n
    squares = np.maximum((eta * rabi * laguerre) ** 2 * (n > 0) / np.maximum(n, 1), 1e-9)
    spreading = np.diag(n[1:], 1) + np.diag(n[1:], -1) + 0.0
    spreading -= np.diag(spreading.sum(axis=0))
    recoil = scipy.linalg.expm(known.repump_recoil * spreading)
    populations, means = (NBAR / (NBAR + 1)) ** n / (NBAR + 1), []
    for step in schedule.rounds:
        pumping = 0.34 / known.pump_rate * (effects > 1)
        down = 1 / (step.quench / squares + 2 / step.quench + pumping)
        carrier = (rabi * scipy.special.eval_laguerre(n, eta**2)) ** 2 * (effects > 2)
        idle = (
            carrier * step.quench / (step.quench**2 + (2 * math.tau * known.axial_frequency) ** 2)
        )
        rates = recoil @ (np.diag(down[1:], 1) + np.diag(idle)) - np.diag(down + idle)
        rates += known.heating_rate * spreading
        populations = scipy.sparse.linalg.expm_multiply(
            scipy.sparse.csr_array(np.where(abs(rates) > 1e-6, rates, 0) * step.duration),
            populations,
        )
        means.append(float(populations @ n))
    return means


def rates(trajectories: int) -> Rows:
    known = known_of()
    schedule = planned(known, "continuous", target=TARGET)
    expected, steps = expect(schedule, NBAR, known), (1, 3, 5, len(schedule.rounds) - 1)
    yield ["Model", *(f"{expected.times[step + 1] * 1e3:.2f} ms" for step in steps)]
    names = "Rate equations", "with the true coupling", "and the pumping time", "and the carrier"
    curves = {name: rate_equations(schedule, known, count) for count, name in enumerate(names)}
    curves["Bloch equations"] = [state["axial"].nbar for state in expected.states[1:]]
    for name, means in curves.items():
        yield [name, *(f"{means[step]:.3g}" for step in steps)]
    found = played("continuous", trajectories // 2, {"target": TARGET}).rounds
    yield ["Emulator", *(value_text(found[step].nbar, found[step].nbar_err) for step in steps)]


def curves(_: int) -> Rows:
    """Each point is the end of a plan of its own, by the planner's model."""
    known, figure = known_of(), new_figure(7.5, 4.6)
    targets = [{"target": target} for target in (12, 2, 0.3, TARGET, 0.006)]
    goals: dict[str, list[dict[str, Any]]] = {
        **dict.fromkeys(TIMED, targets),
        "composite": [{"rounds": count} for count in (2, 5, 8, 12, 17)],
        "optimal": [{"rounds": count} for count in (4, 9, 15, 22)],
        "gentle": [{"rounds": 28}],
        "paper": [{"rounds": 28}],
        "sideband": [{"rounds": count} for count in (30, 70, 110)],
    }
    axes = figure.subplots()
    yield ["Strategy", "Time (ms)", "True mean", "Photons"]
    for strategy, each in goals.items():
        ends = [expect(planned(known, strategy, **goal), NBAR, known) for goal in each]
        points = [(0.0, NBAR), *((end.duration, end.final["axial"].nbar) for end in ends)]
        if len(ends) == 1:  # These plans do not depend on their length.
            points = [
                (t, s["axial"].nbar) for t, s in zip(ends[0].times, ends[0].states, strict=True)
            ]
        times, means = np.array(points).T
        axes.semilogy(
            times * 1e3, means, ".-", label=strategy, lw=2.4 if strategy in TIMED else 1.2
        )
        for end in ends:
            mean = end.final["axial"].nbar
            yield [strategy, milliseconds(end.duration), f"{mean:.3g}", f"{end.photons:.0f}"]
    axes.set(xlabel="Time after Doppler cooling (ms)", ylabel="True mean n̄", xlim=(0, 1.7))
    axes.set_title("The paper ion from n̄ = 34, with Ω = 2π × 300 kHz for each tone")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    save_figure(figure, IMAGES / "strategies.png")


def winners(_: int) -> Rows:
    """Map what `auto` chooses, and its time over that of `continuous`, by the planner's model."""
    nbars, rabis, repumps = (2, 5, 15, 40), (50e3, 150e3, 400e3), (3e-6, 10e-6, 40e-6)
    figure = new_figure(10, 3.4)
    yield ["Repump (µs)", "Ω/2π (kHz)", *(f"n̄ = {nbar}" for nbar in nbars)]
    for axes, repump in zip(figure.subplots(1, 3, sharey=True), repumps, strict=True):
        ratios = np.ones((len(rabis), len(nbars)))
        for row, rabi in enumerate(rabis):
            for column, nbar in enumerate(nbars):
                speed = {"repump_rate": 15 / repump, "pump_rate": 15 / repump}
                known = known_of(doppler_nbar=nbar, rabi_frequency=rabi, **speed)
                known = known.replace(repump_time=repump)
                ours, theirs = (planned(known, name, target=TARGET).rounds for name in TIMED)
                times = [sum(timing.round_times(rounds, known)) for rounds in (ours, theirs)]
                ratios[row, column] = ratio = times[0] / times[1]
                count = sum(bool(item.alpha) for item in ours)
                mix = f"{count} M + " * bool(count) + ("C" if ours[-1].duration else "P")
                colour = "white" if ratio < 0.75 else "black"
                axes.text(column, row, f"{mix}\n{ratio:.2f}", ha="center", va="center", c=colour)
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
