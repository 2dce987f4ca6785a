"""Compare the strategies on the emulated ion, and show how each suffers from wrong numbers.

Prints the Markdown tables of docs/strategies.md. Name some of them to print only those.
"""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

from modcool_artiq import Lab
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.lab.simulation import Simulation

# A label, the strategy, its rounds and its options. 50 sideband pulses last about as long as the
# others do from n̄ = 34.
Entry = tuple[str, str, int, dict[str, Any]]
ENTRIES: tuple[Entry, ...] = (
    ("`paper`", "paper", 17, {}),
    ("`gentle`", "gentle", 17, {}),
    ("`optimal`", "optimal", 17, {}),
    ("`composite`", "composite", 12, {}),
    ("`sideband`", "sideband", 50, {}),
)
FINISHED: Entry = ("`composite` + 5 sideband", "composite", 12, {"sideband_pulses": 5})
FAULTS: dict[str, dict[str, float]] = {
    "n̄ +20 %": {"nbar_ratio": 1.2},
    "n̄ −20 %": {"nbar_ratio": 0.8},
    "Ω +5 %": {"rabi_ratio": 1.05},
    "Ω −5 %": {"rabi_ratio": 0.95},
    "Trap +500 Hz": {"trap_error": 500},
    "Trap −500 Hz": {"trap_error": -500},
}


def long_sideband(nbar: float) -> Entry:
    """Return enough sideband pulses to bring down nearly all of a thermal state."""
    return "`sideband`, 6 n̄ pulses", "sideband", round(6 * nbar), {}


def cool(
    entry: Entry,
    ion: str,
    nbar: float,
    trajectories: int,
    nbar_ratio: float = 1,
    rabi_ratio: float = 1,
    trap_error: float = 0,
) -> Simulation:
    """Plan with perfect knowledge, then play on an ion that differs from it as is given."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, ion, nbar=nbar * nbar_ratio)
        known = known_values(lab.ion.parameters.replace(doppler_nbar=nbar))
        lab.calibrate(**known)
        schedule = lab.plan(entry[2], entry[1], nbar, **entry[3])
        lab.calibrate(
            rabi_frequency=known["rabi_frequency"] / rabi_ratio,
            axial_frequency=known["axial_frequency"] - trap_error,
        )
        return lab.simulate(schedule, trajectories)


def comparison(ion: str, nbars: Iterable[float], trajectories: int) -> Iterator[list[str]]:
    yield ["n̄", "Strategy", "Rounds", "True mean", "P(0)", "Tail", "Repumps", "Time (ms)"]
    for nbar in nbars:
        for entry in (*ENTRIES, long_sideband(nbar), FINISHED):
            found = cool(entry, ion, nbar, trajectories)
            last = found.final
            yield [
                *(f"{nbar:g}", entry[0], str(len(found.rounds))),
                *(f"{last.nbar:.3f} ± {last.nbar_err:.3f}", f"{last.p0:.3f}", f"{last.tail:.4f}"),
                *(str(found.repumps), f"{found.duration * 1e3:.2f}"),
            ]


def robustness(trajectories: int) -> Iterator[list[str]]:
    yield ["The ion's true value", *(entry[0] for entry in ENTRIES)]
    for name, fault in {"As planned": {}, **FAULTS}.items():
        states = [cool(entry, "paper", 34, trajectories, **fault).final for entry in ENTRIES]
        yield [name, *(f"{s.nbar:.2f} ± {s.nbar_err:.2f} / {s.p0:.3f}" for s in states)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="paper, lab or robustness")
    parser.add_argument("--trajectories", type=int, default=4096)
    args = parser.parse_args()
    tables = {
        "paper": comparison("paper", (2, 15, 34, 51), args.trajectories),
        "lab": comparison("lab", (14.7, 34), args.trajectories),
        "robustness": robustness(args.trajectories),
    }
    for name in args.tables or tables:
        heading = next(tables[name])
        print(f"\n{name}\n\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
        for row in tables[name]:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
