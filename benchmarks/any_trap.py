"""Autocalibrate traps drawn at random, and hold its values and P(0) against the truth.

Each trap gives one line of JSON. `--summary FILE` sums up such lines, even of a partial run.
"""

import argparse
import dataclasses
import json
import logging
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from calibration import crate, misses, parser, print_coverage
from traps import FRESH_SEEDS, describe, random_trap

from modcool_artiq import Lab, ModcoolError
from modcool_artiq.emulator import IonParameters, load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values

ALLOWED_LOSS, ALLOWED_TIME = 0.02, 600
_NAMES = "axial_frequency", "eta", "rabi_frequency", "doppler_nbar", "heating_rate"
HARD_TRAPS = {
    "warm": (1e6, 0.097, 300e3, 25, 10),
    "weak": (1e6, 0.015, 100e3, 10, 10),
    "hot": (5e5, 0.14, 300e3, 50, 1000),
    "lab": (1.7e6, 0.05, 300e3, 14.7, 10),
}


def trap(name: str) -> tuple[IonParameters, int]:
    """Return the ion and its seed for a number, or for a name such as `warm` or `warm:3`."""
    kind, _, seed = name.partition(":")
    if kind not in HARD_TRAPS:
        return random_trap(int(name)), int(name)
    return load_ion("lab").replace(**dict(zip(_NAMES, HARD_TRAPS[kind], strict=True))), int(
        seed or 0
    )


def loss(ion: IonParameters, values: dict[str, float], args: argparse.Namespace) -> list[float]:
    """Return P(0) with perfect knowledge, how much lower it is with `values`, and that error.

    Batches of trajectories are added while the loss is within two errors of what is allowed.
    """
    with tempfile.TemporaryDirectory() as folder:
        labs = [Lab(Path(folder, name), ion, device_db=crate(args)) for name in "ab"]
        for lab, known in zip(labs, (data_sheet_values(ion), values), strict=True):
            lab.calibrate(**known)
        plans = [lab.plan(args.rounds, args.strategy, lab.calibration.doppler_nbar) for lab in labs]
        batches = []
        while len(batches) < args.batches:
            ends = [
                lab.simulate(plan, args.trajectories).final
                for lab, plan in zip(labs, plans, strict=True)
            ]
            batches.append([(end.p0, end.p0_err**2) for end in ends])
            (best, first), (ours, second) = np.mean(batches, axis=0)
            error = math.sqrt((first + second) / len(batches))
            if abs(best - ours - ALLOWED_LOSS) > 2 * error:
                break
    return [round(x, 4) for x in (best, best - ours, error)]


def trial(name: str, args: argparse.Namespace) -> dict[str, Any]:
    """Autocalibrate one trap from its data sheet."""
    (ion, seed), cpu = trap(name), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, ion, seed=seed, device_db=crate(args))
        began = lab.now()
        results = lab.run("Autocalibrate").results
        row = {"trap": name, "ion": describe(ion), "ok": results["ok"], "reason": results["reason"]}
        row |= {"timeline": round(lab.now() - began), "misses": misses(lab)}
        now, values = lab.ion.parameters, dataclasses.asdict(lab.calibration)
    row["eta_miss"] = round(values["eta"] / now.eta - 1, 5)
    row["cpu"] = [round(time.process_time() - cpu, 1)]
    try:
        if args.batches:
            row["p0"], row["loss"], row["loss_err"] = loss(now, values, args)
    except ModcoolError as error:
        row["reason"] += f" No P(0): {error}"
    row["cpu"].append(round(time.process_time() - cpu, 1))
    return row


def summarise(rows: list[dict[str, Any]]) -> None:
    """Print how many traps passed, and how often the intervals held the truth."""
    cooled = [row for row in rows if "loss" in row]
    passed = [row["ok"] and row["timeline"] < ALLOWED_TIME for row in rows]
    times = [row["timeline"] for row in rows]
    print(
        f"{sum(passed)} of {len(rows)} ok; timeline {np.median(times):.0f} s, at most {max(times)}"
    )
    if cooled:
        losses, errors = np.transpose([(row["loss"], row["loss_err"]) for row in cooled])
        print(
            f"P(0) is within {ALLOWED_LOSS} of the best in {sum(losses <= ALLOWED_LOSS)} of "
            f"{len(cooled)}; mean loss {losses.mean():.4f}, usual error {np.median(errors):.4f}"
        )
    if len(eta_misses := [row["eta_miss"] for row in rows if "eta" in row["misses"]]) > 1:
        spread = np.std(eta_misses, ddof=1)
        error = spread / math.sqrt(len(eta_misses))
        print(f"η is off by {np.mean(eta_misses):+.2%} ± {error:.2%}, and scatters by {spread:.2%}")
    print_coverage([row["misses"] for row in rows])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("traps", nargs="*", help=f"seeds, or {', '.join(HARD_TRAPS)}")
    options.add_argument("--batches", type=int, default=8, help="0 leaves P(0) out")
    options.add_argument("--summary", type=Path, metavar="FILE")
    options.set_defaults(trajectories=512)
    args = options.parse_args()
    logging.disable(logging.ERROR)
    if args.summary:
        lines = args.summary.read_text("utf-8").splitlines()
        return summarise([json.loads(line) for line in lines])
    for name in args.traps or map(str, FRESH_SEEDS):
        print(json.dumps(trial(name, args), ensure_ascii=False), flush=True)


if __name__ == "__main__":
    main()
