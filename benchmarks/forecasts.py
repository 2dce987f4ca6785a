"""On random traps with perfect knowledge: do forecasts hold, and is `auto` the quickest?

`forecast` plays plans through the kernels and compares the truth with what was expected. `speed`
compares, by the planner's model, how long `auto` and each single strategy take to a target.
"""

import argparse
import enum
import math
import tempfile
import time

import numpy as np
from traps import FRESH_SEEDS, describe, random_trap

from modcool_artiq import InputError, Lab, plan
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.strategies import TIMED
from modcool_artiq.calibration.planning.timing import round_times
from modcool_artiq.emulator import NotEmulated
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.limits import MAX_ROUNDS
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL

# The experiments' default number of rounds.
ROUNDS = 10
# A forecast holds if its P(0) is this near the truth. Its mean must be within this share of the
# true one, or within so many quanta.
GROUND_TOLERANCE = 0.03
MEAN_TOLERANCE = 0.3
QUANTA_TOLERANCE = 0.05
# So many characters of each warning are printed.
WARNING_LENGTH = 40
# The strategies race to this mean, or to twice the least that heating allows if that is more.
TARGET = 0.1
# The first guess at the number of rounds that fills a duration.
FIRST_COUNT = 4


class Verdict(enum.StrEnum):
    """What became of the forecast for one trap."""

    HELD = "held"
    MISSED = "missed"
    WARNED = "warned"
    NOT_EMULATED = "not emulated"


def forecasts(seeds: range, strategy: str, trajectories: int) -> None:
    """Print each trap's truth and forecast, and how many were warned or missed."""
    verdicts = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, random_trap(seed), seed=seed)
            ion = lab.ion.parameters
            lab.calibrate(**data_sheet_values(ion))
            schedule = lab.plan(None if strategy == "auto" else ROUNDS, strategy)
            expected = expect(schedule, ion.doppler_nbar, lab.calibration)
            try:
                true = lab.simulate(schedule, trajectories).final
            except NotEmulated as error:
                verdicts.append(Verdict.NOT_EMULATED)
                print(seed, describe(ion), error, flush=True)
                continue
        nbar, ground, _ = expected.final[AXIAL]
        allowed_quanta = max(MEAN_TOLERANCE * true.nbar, QUANTA_TOLERANCE)
        if expected.warnings:
            verdicts.append(Verdict.WARNED)
        elif abs(ground - true.p0) <= GROUND_TOLERANCE and abs(nbar - true.nbar) <= allowed_quanta:
            verdicts.append(Verdict.HELD)
        else:
            verdicts.append(Verdict.MISSED)
        print(
            f"{seed} {describe(ion)}, {expected.duration * 1e3:5.2f} ms: mean {true.nbar:.3f} ± "
            f"{true.nbar_err:.3f} for {nbar:.3f}, P(0) {true.p0:.3f} for {ground:.3f},",
            verdicts[-1],
            *(warning[:WARNING_LENGTH] for warning in expected.warnings),
            flush=True,
        )
    print(strategy, {verdict.value: verdicts.count(verdict) for verdict in sorted(set(verdicts))})


def time_to(target: float, strategy: str, calibration: Calibration) -> float:
    """Return how long a strategy takes to reach a true mean, or infinity if it cannot."""
    try:
        schedule = plan(
            calibration.axial.doppler_nbar, None, strategy, target=target, calibration=calibration
        )
    except InputError:
        return np.inf
    return sum(round_times(schedule.rounds, calibration))


def mean_after(duration: float, strategy: str, calibration: Calibration) -> float:
    """Return the mean that a strategy of fixed rounds leaves after at least `duration`."""
    nbar, count = calibration.axial.doppler_nbar, FIRST_COUNT
    while True:
        schedule = plan(nbar, count, strategy, calibration=calibration)
        spent = sum(round_times(schedule.rounds, calibration))
        if spent >= duration or count == MAX_ROUNDS:
            return expect(schedule, nbar, calibration).final[AXIAL].nbar
        count = min(max(math.ceil(count * duration / spent), count + 1), MAX_ROUNDS)


def speeds(seeds: range, rivals: list[str]) -> None:
    """Print the times to a mean of 0.1, or to twice the coldest that is worth the time.

    A rival with fixed rounds is timed only if it gets there in about the time that `auto` takes.
    """
    ratios, seconds = [], []
    for seed in seeds:
        ion = random_trap(seed)
        calibration = Calibration(**data_sheet_values(ion))
        nbar = calibration.axial.doppler_nbar
        coldest = plan(nbar, None, "continuous", calibration=calibration)
        target = max(TARGET, 2 * expect(coldest, nbar, calibration).final[AXIAL].nbar)
        start = time.process_time()
        times = {"auto": time_to(target, "auto", calibration)}
        seconds.append(time.process_time() - start)
        for name in rivals:
            if name in TIMED or mean_after(times["auto"], name, calibration) <= target:
                times[name] = time_to(target, name, calibration)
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
