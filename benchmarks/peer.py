"""One cooling round from n̄ = 34 by QuTiP's master-equation solver and by the emulator.

Both have the nonlinear coupling and the three Markovian channels. QuTiP is not a dependency of
the package: `pip install qutip` for this benchmark alone.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import tempfile
import time

import numpy as np
import qutip
from scipy.special import eval_genlaguerre

from modcool_artiq import Lab, plan
from modcool_artiq.emulator import load_ion
from modcool_artiq.emulator.ion.light import Operations, Pulse

NBAR, LEVELS, TRAJECTORIES, SEEDS = 34.0, 400, 4096, 20
PAPER = load_ion("paper")
CHANNELS = ("spin_dephasing_rate", "motional_dephasing_rate", "heating_rate")
ION = load_ion("nonlinear").replace(**{name: getattr(PAPER, name) for name in CHANNELS})
SCHEDULE = plan(NBAR, 1, "paper")


def by_qutip(operations: Operations) -> float:
    """Return the final n̄, taking only the times of the pulses and repumps from `operations`."""
    n = np.arange(LEVELS - 1)
    elements = eval_genlaguerre(n, 1, ION.eta**2) / np.sqrt(n + 1)
    up = qutip.Qobj(np.diag(elements, -1)).to("csr")
    one, a = qutip.qeye(2), qutip.destroy(LEVELS)
    collapse = [
        math.sqrt(ION.spin_dephasing_rate / 2) * (qutip.sigmaz() & qutip.qeye(LEVELS)),
        math.sqrt(2 * ION.motional_dephasing_rate) * (one & a.dag() * a),
        math.sqrt(ION.heating_rate) * (one & a),
        math.sqrt(ION.heating_rate) * (one & a.dag()),
    ]

    def evolve(state: qutip.Qobj, hamiltonian: qutip.Qobj, duration: float) -> qutip.Qobj:
        options = {"nsteps": 10**6}
        return qutip.mesolve(hamiltonian, state, [0, duration], collapse, options=options).states[
            -1
        ]

    wanted = (pulse for group in SCHEDULE.rounds[0].pulse_groups() for pulse in group)
    state, now = qutip.fock_dm(2, 0) & qutip.thermal_dm(LEVELS, NBAR), operations[1].start
    for operation in operations[1:]:
        state, now = evolve(state, 0 * (one & a), operation.start - now), operation.start
        if isinstance(operation, Pulse):
            pulse = next(wanted)
            spin = qutip.sigmay() if pulse.spin_phase else qutip.sigmax()
            force = 1j * (pulse.gamma * up - pulse.gamma.conjugate() * up.dag())
            state = evolve(state, (spin & force) / operation.duration, operation.duration)
            now += operation.duration
        else:
            state = qutip.fock_dm(2, 0) & state.ptrace(1)
    return qutip.expect(one & a.dag() * a, state)


def main() -> None:
    found, times = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(SEEDS):
            lab = Lab(folder, ION, nbar=NBAR, seed=seed)
            began = time.process_time()
            found.append(lab.simulate(SCHEDULE, TRAJECTORIES).final.nbar)
            times.append(time.process_time() - began)
    began = time.process_time()
    peer = by_qutip(lab.ion.last_shot[0])
    peer_time, ours = time.process_time() - began, float(np.median(times))
    deviations = np.array(found) / peer - 1
    print(f"QuTiP {qutip.__version__}: n̄ = {peer:.4f} in {peer_time:.1f} s")
    print(f"ours, {TRAJECTORIES} trajectories: n̄ = {np.mean(found):.4f} over {SEEDS} seeds")
    print(f"deviation: mean {deviations.mean():+.2%}, worst seed {abs(deviations).max():.2%}")
    print(f"time: median {ours:.3f} s, {peer_time / ours:.0f} times faster")
    print(
        f"the first, with empty caches: {times[0]:.3f} s, {peer_time / times[0]:.0f} times faster"
    )


if __name__ == "__main__":
    main()
