"""Time the planners, each in a fresh process, and check that two processes plan alike."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from modcool_artiq import Schedule, plan
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.model.calibration import Calibration


class Case(NamedTuple):
    """The arguments of one plan. Without a calibration, it is for an ideal ion."""

    nbar: float
    rounds: int | None
    strategy: str
    calibration: Calibration | None = None
    target: float | None = None


REAL = Calibration()
CASES = (
    Case(34, 17, "optimal"),
    Case(34, 17, "optimal", REAL),
    Case(34, 17, "composite"),
    Case(34, 17, "composite", REAL),
    Case(34, None, "composite", target=0.05),
    Case(34, 200, "sideband", REAL),
    Case(34, None, "auto", REAL),
    Case(500, 30, "optimal"),
    Case(10_000, 500, "optimal"),
    Case(10_000, 500, "composite"),
)


def timed_plan(index: int) -> tuple[Schedule, float]:
    """Return the plan of one of the `CASES`, and its CPU seconds once scipy is imported."""
    import scipy.fft
    import scipy.optimize  # noqa: F401

    start = time.process_time()
    schedule = plan(**CASES[index]._asdict())
    return schedule, time.process_time() - start


def describe(case: Case, schedule: Schedule) -> str:
    """Return what a plan was for, and for an ideal ion what it achieves."""
    if case.calibration is not None:
        return "for a real ion"
    text = f"ideal mean {value_text(ideal_rows(schedule, case.nbar)[-1].nbar, digits=3)}"
    if case.target is not None:
        text += f", target {case.target}"
    return text


def main() -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for index, case in enumerate(CASES):
            (first, seconds), (second, _) = pool.map(timed_plan, [index, index])
            agreement = "identical" if first == second else "DIFFERENT"
            print(
                f"{case.strategy:9} from {case.nbar:5g}, {len(first.rounds):3} rounds: "
                f"{seconds:5.2f} s, {agreement}, {describe(case, first)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
