"""The speed of `modcool simulate` and of ModularCooling, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from typing import Any

from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY

MODULAR_COOLING = """
import json, sys
from modcool_artiq import Lab
lab = Lab(nbar=float(sys.argv[1]))
size = {"rounds": 10, "points": 41, "shots": int(sys.argv[3])}
lab.run("ModularCooling", strategy=sys.argv[2], checks=False, **size)
print(json.dumps(lab.crate.elapsed))
"""


def measure(*arguments: object) -> tuple[Any, float, float]:
    """Run Python in an empty folder; return its JSON, its CPU seconds and its peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *map(str, arguments)]
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, cwd=folder, env=environment
        ) as child:
            assert child.stdout is not None
            output = child.stdout.read()
            _, _, usage = os.wait4(child.pid, 0)
    return json.loads(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def main() -> None:
    for strategy in ("paper", DEFAULT_STRATEGY):
        options = f"simulate --nbar 34 --rounds 17 --strategy {strategy}"
        found, seconds, _ = measure("-m", "modcool_artiq", *options.split(), "--json")
        last = found["rounds"][-1]
        print(f"{options}: {seconds:.1f} s, P(0) = {last['p0']:.4f} ± {last['p0_err']:.4f}")
    cases = [(nbar, s, 400) for s in ("paper", DEFAULT_STRATEGY) for nbar in (14.7, 34)]
    for nbar, strategy, shots in [*cases, (14.7, "paper", 40), (14.7, "paper", 4000)]:
        timeline, seconds, megabytes = measure("-c", MODULAR_COOLING, nbar, strategy, shots)
        print(
            f"ModularCooling, {strategy} from {nbar}, {shots} shots: {seconds:.1f} s for "
            f"{timeline:.0f} s of timeline, {timeline / seconds:.1f} times faster; "
            f"{megabytes:.0f} MB"
        )


if __name__ == "__main__":
    main()
