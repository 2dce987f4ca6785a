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
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.wiring.database_file import load_device_db

ALLOWED_LOSS = 0.01
COMPARED = (
    *("carrier_frequency", "rabi_frequency", "aom_compression", "red_slope"),
    *("tone_balance", "stark_shift"),
    *("axial_frequency", "beat_phase", "eta", "doppler_nbar"),
)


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


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=20)
    args = options.parse_args()
    print(f"{args.rounds} {args.strategy} rounds from n̄ = 14.7")
    print("seed  nominal  calibrated  perfect  timeline (s)  CPU (s)")
    passed, misses, errors = 0, [], []
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, "lab", seed=seed, device_db=crate(args))
            nominal = dataclasses.asdict(lab.calibration)
            began, cpu = lab.now(), time.process_time()
            results = lab.run("Autocalibrate").results
            timeline, cpu = lab.now() - began, time.process_time() - cpu
            ion, found = lab.ion.parameters, dataclasses.asdict(lab.calibration)
        truth = known_values(ion)
        rough, ours, best = (ground_state(ion, values, args) for values in (nominal, found, truth))
        passed += results["ok"] and best - ours <= ALLOWED_LOSS
        misses.append([found[name] - truth[name] for name in COMPARED])
        errors.append([results.get(f"{name}_err", np.nan) for name in COMPARED])
        figures = f"{rough:7.3f}  {ours:10.3f}  {best:7.3f}  {timeline:12.0f}  {cpu:7.1f}"
        print(f"{seed:4}  {figures}  {results['reason']}", flush=True)
    print(f"{passed} of {args.seeds} seeds are within {ALLOWED_LOSS} of perfect knowledge")
    print("value              mean miss   rms miss  stated error")
    for name, miss, error in zip(COMPARED, np.transpose(misses), np.transpose(errors), strict=True):
        rms = np.sqrt(np.mean(miss**2))
        print(f"{name:17}  {miss.mean():9.2g}  {rms:9.2g}  {np.nanmean(error):12.2g}")


if __name__ == "__main__":
    main()
