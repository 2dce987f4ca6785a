"""Time the planners, each in a fresh process, and check that two processes plan alike."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from modcool_artiq import Schedule, plan
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.prediction import predict
from modcool_artiq.model.calibration import Calibration

REAL = {"calibration": Calibration()}
CASES: tuple[tuple[float, int | None, str, dict[str, Any]], ...] = (
    (34, 17, "optimal", {}),
    (34, 17, "optimal", REAL),
    (34, 17, "composite", {}),
    (34, 17, "composite", REAL),
    (34, None, "composite", {"target": 0.05}),
    (34, 200, "sideband", REAL),
    (34, None, "auto", REAL),
    (500, 30, "optimal", {}),
    (10_000, 500, "optimal", {}),
    (10_000, 500, "composite", {}),
)


def timed(case: int) -> tuple[Schedule, float]:
    """Return a plan and its CPU time, without that of importing scipy."""
    import scipy.fft
    import scipy.optimize  # noqa: F401

    nbar, rounds, strategy, options = CASES[case]
    start = time.process_time()
    return plan(nbar, rounds, strategy, **options), time.process_time() - start


def main() -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case, (nbar, _, strategy, options) in enumerate(CASES):
            (first, seconds), (second, _) = pool.map(timed, [case, case])
            outcome = f"ideal mean {value_text(predict(first, nbar)[-1]['nbar'], digits=3)}"
            print(
                f"{strategy:9} from {nbar:5g}, {len(first.rounds):3} rounds: {seconds:5.2f} s, "
                f"{'identical' if first == second else 'DIFFERENT'}, "
                f"{'for a real ion' if options == REAL else outcome}"
                + f", target {options.get('target')}"
                * ("target" in options),
                flush=True,
            )


if __name__ == "__main__":
    main()
