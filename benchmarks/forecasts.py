"""On random traps with perfect knowledge: do forecasts hold, and is `auto` the quickest?

`forecast` plays plans through the kernels and compares the truth with what was expected. `speed`
compares, by the planner's model, how long `auto` and each single strategy take to a target.
"""

import argparse
import math
import tempfile
import time

import numpy as np
from traps import FRESH_SEEDS, describe, random_trap

from modcool_artiq import InputError, Lab, plan
from modcool_artiq.calibration.planning.expectation import TIMED, expect
from modcool_artiq.calibration.planning.timing import round_times
from modcool_artiq.emulator import NotEmulated
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.limits import MAX_ROUNDS
from modcool_artiq.model.calibration import Calibration

# The experiments' default number of rounds.
ROUNDS = 10


def forecasts(seeds: range, strategy: str, trajectories: int) -> None:
    """Print each trap's truth and forecast, and how many were warned or missed."""
    verdicts = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, random_trap(seed), seed=seed)
            ion = lab.ion.parameters
            lab.calibrate(**known_values(ion))
            schedule = lab.plan(None if strategy == "auto" else ROUNDS, strategy)
            expected = expect(schedule, ion.doppler_nbar, lab.calibration)
            try:
                true = lab.simulate(schedule, trajectories).final
            except NotEmulated as error:
                verdicts.append("not emulated")
                print(seed, describe(ion), error, flush=True)
                continue
        nbar, ground, _ = expected.final["axial"]
        held = abs(ground - true.p0) <= 0.03 and abs(nbar - true.nbar) <= max(0.3 * true.nbar, 0.05)
        verdicts.append("warned" if expected.warnings else "held" if held else "missed")
        print(
            f"{seed} {describe(ion)}, {expected.duration * 1e3:5.2f} ms: mean {true.nbar:.3f} ± "
            f"{true.nbar_err:.3f} for {nbar:.3f}, P(0) {true.p0:.3f} for {ground:.3f},",
            verdicts[-1],
            *(warning[:40] for warning in expected.warnings),
            flush=True,
        )
    print(strategy, {verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))})


def time_to(target: float, strategy: str, known: Calibration) -> float:
    """Return how long a strategy takes to reach a true mean, or infinity if it cannot."""
    try:
        schedule = plan(known.doppler_nbar, None, strategy, target=target, calibration=known)
    except InputError:
        return np.inf
    return sum(round_times(schedule.rounds, known))


def mean_after(duration: float, strategy: str, known: Calibration) -> float:
    """Return the mean that a strategy of fixed rounds leaves after at least `duration`."""
    count, spent = 0, 0.0
    while spent < duration and count < MAX_ROUNDS:
        count = min(max(math.ceil(count * duration / spent), count + 1), MAX_ROUNDS) if spent else 4
        schedule = plan(known.doppler_nbar, count, strategy, calibration=known)
        spent = sum(round_times(schedule.rounds, known))
    return expect(schedule, known.doppler_nbar, known).final["axial"].nbar


def speeds(seeds: range, rivals: list[str]) -> None:
    """Print the times to a mean of 0.1, or to twice the coldest that is worth the time.

    A rival with fixed rounds is timed only if it gets there in about the time that `auto` takes.
    """
    ratios, seconds = [], []
    for seed in seeds:
        known = Calibration(**known_values(ion := random_trap(seed)))
        coldest = plan(known.doppler_nbar, None, "continuous", calibration=known)
        target = max(0.1, 2 * expect(coldest, known.doppler_nbar, known).final["axial"].nbar)
        start = time.process_time()
        times = {"auto": time_to(target, "auto", known)}
        seconds.append(time.process_time() - start)
        for name in rivals:
            if name in TIMED or mean_after(times["auto"], name, known) <= target:
                times[name] = time_to(target, name, known)
        ratios.append(times["auto"] / min(times.get(name, np.inf) for name in rivals))
        listed = ", ".join(f"{name} {value * 1e3:.2f}" for name, value in times.items())
        print(
            f"{seed} {describe(ion)}: to {target:.2f}, {listed} ms; {ratios[-1]:.3f}, "
            f"planned in {seconds[-1]:.1f} s",
            flush=True,
        )
    for name, values in (("auto over the best other", ratios), ("CPU seconds", seconds)):
        print(f"{name}: least, median and most", np.percentile(values, [0, 50, 100]).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("forecast", "speed"))
    parser.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "BEYOND"))
    parser.add_argument("--strategy", default="composite", help="whose forecast to check")
    parser.add_argument("--rivals", default="continuous,sideband,composite")
    parser.add_argument("--trajectories", type=int, default=4096)
    args = parser.parse_args()
    seeds = range(*args.seeds) if args.seeds else FRESH_SEEDS
    if args.what == "forecast":
        forecasts(seeds, args.strategy, args.trajectories)
    else:
        speeds(seeds, args.rivals.split(","))


if __name__ == "__main__":
    main()
