"""Take an ensemble through a shot's operations."""

import itertools
from collections.abc import Callable

import numpy as np

from modcool_artiq.emulator.ion.dynamics import leakage, noise
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.dynamics.laser import Drive
from modcool_artiq.emulator.ion.dynamics.repump import Pumping
from modcool_artiq.emulator.ion.light import Operations, Pulse, Repump
from modcool_artiq.emulator.ion.parameters import IonParameters


def _groups(operations: Operations) -> list[tuple[Repump | None, list[Pulse]]]:
    """Split into repumps, each with the pulses that follow it; the first may lack its repump."""
    groups: list[tuple[Repump | None, list[Pulse]]] = []
    for operation in operations:
        if isinstance(operation, Repump):
            groups.append((operation, []))
        elif groups:
            groups[-1][1].append(operation)
        else:
            groups.append((None, [operation]))
    return groups


def can_be_exact(ion: IonParameters, operations: Operations) -> bool:
    """Tell whether nothing but the spin's reset is random, so that a density matrix will do."""
    if not ion.noiseless or ion.off_resonant_carrier:
        return False
    return all(
        repump and Pumping(ion, repump).certain and all(Drive(ion, p).keeps_parity for p in pulses)
        for repump, pulses in _groups(operations)
    )


def evolve(
    ion: IonParameters,
    ensemble: Ensemble,
    operations: Operations,
    rng: np.random.Generator,
    after_repump: Callable[[Ensemble], None] | None = None,
) -> None:
    """Apply the operations in place, with the noise of the time between them."""
    for repump, pulses in _groups(operations):
        drives = [Drive(ion, pulse) for pulse in pulses]
        recoil: Floats = np.zeros(1)
        spins, dark_since = 2, 0.0
        if repump:
            duration = sum(time for time, _ in repump.stages)
            dark_since = repump.start + duration
            noise.wait(ion, ensemble, repump.start, rng)
            pumping = Pumping(ion, repump)
            recoil = pumping.apply(ensemble, rng)
            spins = 1 if pumping.clears else 2
            if ensemble.localise:
                noise.dephase_by_measuring(ion, ensemble, duration, rng)
        reach = sum((drive.reach(ensemble) for drive in drives), recoil)
        ensemble.make_room(reach, sum(drive.steps for drive in drives), spins)
        if len(kicked := np.flatnonzero(recoil)):
            noise.kick(ensemble, kicked, recoil[kicked], rng, spins=1)
        if repump and after_repump:
            after_repump(ensemble)
        for pulse, drive in zip(pulses, drives, strict=True):
            # What leaks in the dark before a pulse is taken to be what leaks during it.
            exposure = pulse.start + pulse.duration - max(ensemble.time, dark_since)
            noise.wait(ion, ensemble, pulse.start, rng)
            drive.apply(ensemble, rng)
            leakage.scatter(ion, ensemble, pulse.leak, exposure, rng)
    ensemble.check_edge()


def split_at_last_repump(operations: Operations) -> tuple[Operations, Operations]:
    """Return the operations up to and including the last repump, and those after it."""
    tail = tuple(itertools.takewhile(lambda op: isinstance(op, Pulse), reversed(operations)))
    return operations[: len(operations) - len(tail)], tail[::-1]
