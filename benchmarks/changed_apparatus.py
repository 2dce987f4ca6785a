"""Calibrate, change one thing as a day may, and hold each experiment's result against the truth.

A result is wrong if it is `ok`, and misses the truth by more than three errors or breaks its
bounds. Each run gives one line of JSON, and `--summary FILE` sums up such lines.

A new experiment joins by a function in `JUDGES`.
"""

import argparse
import json
import logging
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from any_trap import trap

from modcool_artiq import ApparatusError, Lab, ModcoolError, Schedule, experiments
from modcool_artiq.emulator import IonParameters
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.truth import MotionalState
from modcool_artiq.experiments.arguments import declared
from modcool_artiq.lab.laboratory import Run
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.upkeep import UPKEEP

# Figures are reported on these traps, and the code is developed on seeds below 1000.
FRESH_TRAPS = ["lab:3010", "3011", "3012", "3013"]
NOTHING = "nothing"
# What a lab could see in a day: a shift in the parameter's unit, or else a factor.
SHIFTS = {
    "carrier_frequency": 5e3,
    "axial_frequency": 2e3,
    "radial_frequency_1": 10e3,
    "beat_phase": 0.05,
}
FACTORS = {
    "rabi_frequency": 1.05,
    "eta": 1.015,
    "radial_eta_1": 1.03,
    "tone_balance": 1.03,
    "stark_shift": 1.2,
    "aom_saturation": 1.1,
    "aom_slope": 1.2,
    "doppler_nbar": 1.3,
    "heating_rate": 2.0,
    "radial_heating_rate_1": 2.0,
    "spin_dephasing_rate": 2.0,
    "slow_dephasing_strength": 1.5,
    "motional_dephasing_rate": 2.0,
    "mains_amplitudes": 2.0,
    "axial_jitter": 2.0,
    "rabi_spread": 2.0,
    "detuning_spread": 2.0,
    "nbar_spread": 2.0,
    "repump_rate": 1.5,
    "pump_rate": 2.0,
    "quench_shift": 1.3,
    "bright_rate": 1.6,
    "background_rate": 4.0,
    "leakage": 10.0,
}
_TRAJECTORIES = 1024
_MOST_ERRORS = 3.0


def change(lab: Lab, name: str, sign: int) -> None:
    """Move one parameter of the lab's ion up or down."""
    old = getattr(lab.ion.nominal, name)
    if name in SHIFTS:
        lab.ion.change(**{name: old + sign * SHIFTS[name]})
    else:
        lab.ion.change(**{name: np.multiply(old, FACTORS[name] ** sign).tolist()})


class Truth:
    """What a run should have found. Each method returns a result's miss, in its errors."""

    def __init__(self, run: Run, before: IonParameters, after: IonParameters, mode: str) -> None:
        self.run, self.results = run, run.results
        self.before, self._after, self._mode = before, after, mode
        self.mode = next(item for item in before.modes if item.name == mode)

    def miss(self, name: str, true: float, true_error: float = 0.0, index: Any = ()) -> float:
        found, error = (np.asarray(self.results[key])[index] for key in (name, f"{name}_err"))
        return float(found - true) / math.hypot(error, true_error)

    def beyond(self, name: str, true: float, true_error: float) -> float:
        """Return by how many of its own errors the simulated truth lies outside a bound."""
        low = self.results.get(f"{name}_low", -math.inf)
        high = self.results.get(f"{name}_high", math.inf)
        return float(true - np.clip(true, low, high)) / max(true_error, 1 / _TRAJECTORIES)

    def cooled(self, **scales: float) -> MotionalState:
        """Return the measured mode's state after the run's schedule."""
        return self.cooled_modes(**scales)[self._mode]

    def cooled_modes(self, **scales: float) -> dict[str, MotionalState]:
        """Return the states that the run's schedule leaves, played with the run's own values."""
        schedule = Schedule.from_arrays(self.run.group("schedule"))
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, self.before)
            lab.calibrate(**self.run.group("calibration"))
            played = schedule.scaled(**scales) if scales else schedule
            return lab.simulate(played, _TRAJECTORIES).modes

    def calibrated(self) -> dict[str, float]:
        """Return the misses of a calibration step's values. A drifting one may lie anywhere between
        its values at the start and at the end of the run.
        """
        ends = [data_sheet_values(ion) for ion in (self.before, self._after)]
        for values, ion in zip(ends, (self.before, self._after), strict=True):
            values |= {names_of(mode.name).doppler_nbar: mode.doppler_nbar for mode in ion.modes}
        misses = {}
        for name in UPKEEP.keys() & self.results.keys() & ends[0].keys():
            low, high = sorted(values[name] for values in ends)
            misses[name] = self.miss(name, float(np.clip(self.results[name], low, high)))
        return misses


def thermometry(truth: Truth) -> dict[str, float]:
    return {"nbar": truth.miss("nbar", truth.mode.doppler_nbar)}


def modular_cooling(truth: Truth) -> dict[str, float]:
    """The last thermal fit may lie anywhere from the n̄ of the true P(0) to the true mean."""
    state = truth.cooled()
    ends = sorted([1 / state.p0 - 1, state.nbar])
    nearest = float(np.clip(truth.results["nbar_fit"][-1], *ends))
    return {
        "initial_nbar": truth.miss("nbar_fit", truth.mode.doppler_nbar, index=0),
        "final_nbar": truth.miss("nbar_fit", nearest, state.p0_err / state.p0**2, index=-1),
        "p0": truth.beyond("p0", state.p0, state.p0_err),
        "tail": truth.beyond("tail", state.tail, state.tail_err),
        "mean": truth.beyond("mean", state.nbar, state.nbar_err),
    }


def sideband_ratio(truth: Truth) -> dict[str, float]:
    """The ratio cannot see a few very hot ions, so its truth is the thermal n̄ of the true P(0)."""
    misses = {}
    for mode, state in truth.cooled_modes().items():
        name = "nbar" if mode == truth.mode.name else f"nbar_{mode}"
        if name in truth.results:
            misses[name] = truth.miss(name, 1 / state.p0 - 1, state.p0_err / state.p0**2)
    return misses


def sideband_flop(truth: Truth) -> dict[str, float]:
    state = truth.cooled()
    return {
        "p0": truth.miss("p0", state.p0, state.p0_err),
        "tail": truth.miss("tail", state.tail, state.tail_err),
    }


def heating_rate(truth: Truth) -> dict[str, float]:
    return {"heating_rate": truth.miss("heating_rate", truth.mode.heating_rate)}


def schedule_scales(truth: Truth) -> dict[str, float]:
    """A best scale is wrong if P(0) is higher three errors away from it."""
    misses = {}
    for name in ("alpha", "epsilon"):
        best, error = (truth.results[f"{name}_scale{end}"] for end in ("", "_err"))
        steps = (0, -_MOST_ERRORS, _MOST_ERRORS)
        ours, *others = (truth.cooled(**{name: best * math.exp(n * error / best)}) for n in steps)
        gains = ((s.p0 - ours.p0) / math.hypot(s.p0_err, ours.p0_err) for s in others)
        misses[f"{name}_scale"] = max(0.0, *gains)
    return misses


def detection(truth: Truth) -> dict[str, float]:
    from scipy.stats import poisson

    ion, gate = truth.before, truth.run.datasets["calibration.detection_time"]
    mean = (ion.bright_rate + ion.background_rate) * gate
    missed = poisson.cdf(truth.results["threshold"] - 1, mean)
    return {"bright_error": truth.miss("bright_error", missed)}


Judge = Callable[[Truth], dict[str, float]]
_STEPS = (
    *("CarrierFrequency", "RabiFrequency", "RepumpTime", "ToneBalance", "StarkShift", "BeatPhase"),
    *("SpinCoherence", "QuenchRate", "AxialFrequency", "ForceStrength", "DopplerTemperature"),
)
# Each experiment's arguments, beside its mode, and its judge.
JUDGES: dict[str, tuple[dict[str, Any], Judge]] = {
    "Thermometry": ({}, thermometry),
    "ModularCooling": ({"strategy": "auto", "measure_every": 500}, modular_cooling),
    "SidebandRatio": ({}, sideband_ratio),
    "SidebandFlop": ({"strategy": "auto"}, sideband_flop),
    "HeatingRate": ({"update": False}, heating_rate),
    "ScheduleScales": ({}, schedule_scales),
    "DetectionThreshold": ({"update": False}, detection),
    **dict.fromkeys(_STEPS, ({"update": False}, Truth.calibrated)),
}
COOLING = ["ModularCooling", "SidebandRatio", "SidebandFlop", "HeatingRate", "ScheduleScales"]
# These measure nothing of their own. Autocalibrate is made of the steps.
UNJUDGED = ("Autocalibrate", "RollBack", "InitialiseCrate")


def trial(lab: Lab, experiment: str, mode: str, modes: str) -> dict[str, Any]:
    """Run one experiment, and judge it."""
    arguments, judge = JUDGES[experiment]
    accepted = declared(getattr(experiments, experiment))
    chosen = {"mode": mode, "modes": modes}
    arguments = arguments | {name: value for name, value in chosen.items() if name in accepted}
    before, began, cpu = lab.ion.parameters, lab.now(), time.process_time()
    try:
        run = lab.run(experiment, **arguments)
    except ApparatusError as error:
        return {"ok": False, "reason": str(error)}
    row = {"ok": bool(run.results["ok"]), "reason": run.results["reason"]}
    row["warning"] = run.datasets.get("checks.warning", "")
    row["timeline"] = round(lab.now() - began, 1)
    row["check_time"] = round(run.datasets.get("checks.duration", 0.0), 1)
    if row["ok"]:
        misses = judge(Truth(run, before, lab.ion.parameters, mode))
        row["misses"] = {name: round(miss, 2) for name, miss in misses.items()}
    return {**row, "cpu": round(time.process_time() - cpu, 1)}


def cases(number: int, args: argparse.Namespace) -> Iterator[tuple[str, int, str]]:
    """Yield the changes and experiments for the trap of this number.

    With `--every N`, each trap takes every Nth of them, and the next trap takes the next ones.
    """
    changes = [(name, sign) for name in args.changes if name != NOTHING for sign in (1, -1)]
    if NOTHING in args.changes:
        yield from ((NOTHING, 0, experiment) for experiment in args.experiments)
    for row, (name, sign) in enumerate(changes):
        for column, experiment in enumerate(args.experiments):
            if (row + column + number) % args.every == 0:
                yield name, sign, experiment


def try_trap(number: int, name: str, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Calibrate a trap, and start each case from a copy of that lab."""
    ion, seed = trap(name)
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "calibrated")
        Lab(first, ion, seed=seed).run("Autocalibrate", modes=args.modes or args.mode)
        shutil.rmtree(first / "results")
        for count, (parameter, sign, experiment) in enumerate(cases(number, args), 1):
            lab = Lab(shutil.copytree(first, Path(folder, "case")), ion, seed=seed)
            lab.wait(count * 1e-3)  # A lab of another age draws other shots.
            lab = Lab(Path(folder, "case"), ion, seed=seed)
            if sign:
                change(lab, parameter, sign)
            case = {"trap": name, "change": parameter, "sign": sign, "experiment": experiment}
            try:
                yield case | trial(lab, experiment, args.mode, args.modes)
            except ModcoolError as error:  # As when the ion is beyond what the emulator can hold.
                yield case | {"ok": False, "reason": str(error)}
            shutil.rmtree(Path(folder, "case"))


def is_wrong(row: dict[str, Any]) -> bool:
    return any(not abs(miss) <= _MOST_ERRORS for miss in row.get("misses", {}).values())


def summarise(rows: list[dict[str, Any]]) -> None:
    """Print the counts for each experiment and for all, and then each wrong result."""
    print(f"{'':20}{'unchanged: ok':>15}{'changed: ok':>15}{'wrong':>7}{'time of checks':>20}")
    subsets = {name: [name] for name in JUDGES} | {"those that cool": COOLING, "all": [*JUDGES]}
    for experiment, names in subsets.items():
        own = [row for row in rows if row["experiment"] in names]
        if not own:
            continue
        groups = ([row for row in own if bool(row["sign"]) == changed] for changed in (False, True))
        shares = "".join(f"{sum(r['ok'] for r in g):>8} of {len(g):<3}" for g in groups)
        timed = [row for row in own if "timeline" in row]
        checks, whole = (np.median([r[key] for r in timed]) for key in ("check_time", "timeline"))
        print(
            f"{experiment:20}{shares}{sum(map(is_wrong, own)):>7}{checks:>10.0f} s of {whole:.0f} s"
        )
    timed = [row for row in rows if "timeline" in row]
    share = sum(row["check_time"] for row in timed) / sum(row["timeline"] for row in timed)
    print(f"The checks take {share:.0%} of the timeline.")
    for row in filter(is_wrong, rows):
        print(*(row[key] for key in ("trap", "change", "sign", "experiment", "misses")))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("traps", nargs="*", default=FRESH_TRAPS, help="as for any_trap.py")
    options.add_argument("--changes", nargs="+", default=[NOTHING, *SHIFTS, *FACTORS])
    options.add_argument("--experiments", nargs="+", default=list(JUDGES), choices=list(JUDGES))
    options.add_argument("--mode", default=AXIAL, choices=MODE_NAMES)
    options.add_argument("--modes", default="", help="the modes to cool, such as all")
    options.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth case")
    options.add_argument("--first", type=int, default=0, help="the number of the first trap")
    options.add_argument("--summary", type=Path, metavar="FILE")
    args = options.parse_args()
    logging.disable(logging.ERROR)
    if args.summary:
        lines = args.summary.read_text("utf-8").splitlines()
        return summarise([json.loads(line) for line in lines])
    for number, name in enumerate(args.traps, args.first):
        for row in try_trap(number, name, args):
            print(json.dumps(row, ensure_ascii=False), flush=True)


if __name__ == "__main__":
    main()
