"""Autocalibrate the `lab` ion from nominal values, and compare P(0) with perfect knowledge."""

import argparse
import dataclasses
import tempfile
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from modcool_artiq import Lab
from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, STRATEGIES
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.emulator.ion.hidden import actual
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.wiring.database_file import load_device_db

ALLOWED_LOSS = 0.01
# The true mean at which every mode counts as cold, and the one that the plan aims at.
COLD, TARGET = 0.1, 0.04
# A stored value counts as wrong if it misses the truth by this many of its errors.
WRONG = 4


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options of `ground_state`."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--strategy", choices=STRATEGIES, default=DEFAULT_STRATEGY)
    options.add_argument("--rounds", type=int, default=12)
    options.add_argument("--trajectories", type=int, default=2048)
    options.add_argument("--no-common", action="store_true", help="leave out the common AOM")
    return options


def crate(args: argparse.Namespace) -> dict[str, Any]:
    """Return the shipped device database, with or without its common AOM."""
    device_db = hardware_of(load_device_db(TEMPLATE / "device_db.py"))
    if args.no_common:
        del device_db["modcool"]["arguments"]["beams"]["common"]
    return device_db


def ground_state(
    ion: IonParameters, values: Mapping[str, float], args: argparse.Namespace
) -> float:
    """Return the true P(0) of `ion`, cooled by a lab that believes `values`, n̄ among them."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, ion, device_db=crate(args))
        lab.calibrate(**values)
        schedule = lab.plan(args.rounds, args.strategy, lab.calibration.doppler_nbar)
        return lab.simulate(schedule, args.trajectories).final.p0


def misses(lab: Lab) -> dict[str, float]:
    """Return each stored value's miss over its error, against the truth when it was stored."""
    found, birth = {}, lab.now() - lab.crate.age
    for name in UPKEEP.keys() - {"blue_slope"}:  # One AOM has one slope.
        for entry in lab.store.history(name)[-1:]:
            ion = actual(lab.ion.nominal, lab.ion.seed, entry.time - birth - 1)
            truth = data_sheet_values(ion)
            truth["repump_time"] = 1e-6 + 7 / ion.repump_rate + 7 / ion.pump_rate
            truth |= {names_of(mode.name).doppler_nbar: mode.doppler_nbar for mode in ion.modes}
            if name in truth:
                found[name] = round((entry.value - truth[name]) / entry.error, 2)
    return dict(sorted(found.items()))


def print_coverage(runs: list[dict[str, float]]) -> None:
    """Print how often the 95 % interval of each value held the truth, given each run's `misses`."""
    print("value               number  covered  mean miss  rms miss  wrong (misses in errors)")
    names = sorted({name for run in runs for name in run})
    for label, some in [*((name, [name]) for name in names), ("all", names)]:
        z = np.array([run[name] for run in runs for name in some if name in run])
        figures = f"{np.mean(abs(z) < 1.96):7.1%}  {z.mean():9.2f}  {np.sqrt(np.mean(z**2)):8.2f}"
        print(f"{label:18}  {len(z):6}  {figures}  {sum(abs(z) > WRONG):5}")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=20)
    options.add_argument("--all-modes", action="store_true", help="also cool all three, by auto")
    args = options.parse_args()
    modes = "all" if args.all_modes else "axial"
    print(f"{args.rounds} {args.strategy} rounds from n̄ = 14.7")
    print("seed  calibrated  perfect  timeline (s)  CPU (s)" + "  three means" * args.all_modes)
    passed, cold, runs = 0, 0, []
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, "lab", seed=seed, device_db=crate(args))
            began, cpu = lab.now(), time.process_time()
            results = lab.run("Autocalibrate", modes=modes).results
            timeline, cpu = lab.now() - began, time.process_time() - cpu
            ion, found, means = lab.ion.parameters, dataclasses.asdict(lab.calibration), []
            runs.append(misses(lab))
            if args.all_modes:
                schedule = lab.plan(None, "auto", found["doppler_nbar"], modes=modes, target=TARGET)
                ends = lab.simulate(schedule, args.trajectories).modes.values()
                means = [f"{end.nbar:.3f} ± {end.nbar_err:.3f}" for end in ends]
                cold += all(end.nbar <= COLD for end in ends)
        ours, best = (ground_state(ion, values, args) for values in (found, data_sheet_values(ion)))
        passed += results["ok"] and best - ours <= ALLOWED_LOSS
        figures = f"{ours:10.3f}  {best:7.3f}  {timeline:12.0f}  {cpu:7.1f}"
        print(f"{seed:4}  {figures}", *means, results["reason"], sep="  ", flush=True)
    print(f"{passed} of {args.seeds} seeds are within {ALLOWED_LOSS} of perfect knowledge")
    if args.all_modes:
        print(f"{cold} of {args.seeds} seeds end with every mode at {COLD} or less")
    print_coverage(runs)


if __name__ == "__main__":
    main()
