"""Take an ensemble through a shot's operations."""

import itertools
from collections.abc import Callable

import numpy as np

from modcool_artiq.emulator.ion.dynamics import leakage, noise, quench, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.dynamics.laser import Drive
from modcool_artiq.emulator.ion.dynamics.repump import Pumping
from modcool_artiq.emulator.ion.light import Operations, Pulse, Quench, Repump, end_of
from modcool_artiq.emulator.ion.parameters import IonParameters


def _groups(
    ion: IonParameters, operations: Operations, mode: int
) -> list[tuple[Repump | Quench | None, list[Drive]]]:
    """Split into repumps and quenches, each with the pulses that follow it on the same mode.

    Pulses that come first, or that may turn to another mode, start a group of their own.
    """
    groups: list[tuple[Repump | Quench | None, list[Drive]]] = []
    driven: int | None = mode
    for operation in operations:
        if not isinstance(operation, Pulse):
            groups.append((operation, []))
            driven = None if isinstance(operation, Quench) else driven
            continue
        drive = Drive(ion, operation)
        if not groups or drive.mode not in (None, driven):
            groups.append((None, []))
        groups[-1][1].append(drive)
        driven = driven if drive.mode is None else drive.mode
    return groups


def can_be_exact(ion: IonParameters, operations: Operations) -> bool:
    """Tell whether nothing but the spin's reset is random, so that a density matrix will do."""
    if not ion.noiseless or ion.off_resonant_carrier:
        return False
    return all(
        isinstance(head, Repump)
        and Pumping(ion, head).certain
        and all(drive.keeps_parity for drive in drives)
        for head, drives in _groups(ion, operations, 0)
    )


def evolve(
    ion: IonParameters,
    ensemble: Ensemble,
    operations: Operations,
    rng: np.random.Generator,
    observe: Callable[[int, Ensemble], None] | None = None,
) -> None:
    """Apply the operations in place, with the noise of the time between them.

    After each repump and quench, `observe` is told how many operations are done.
    """
    done = 0
    groups = _groups(ion, operations, ensemble.mode)
    heads = [head for head, _ in groups[1:]]
    for (head, drives), following in itertools.zip_longest(groups, heads):
        recoil: Floats = np.zeros(1)
        dark_since = 0.0
        if head:
            dark_since = end_of(head)
            noise.wait(ion, ensemble, head.start, rng)
        elif (mode := drives[0].mode) is not None and mode != ensemble.mode:
            spectators.drive(ion, ensemble, mode, rng)
        if isinstance(head, Quench):
            quench.apply(ion, ensemble, head, rng)
            leakage.scatter(ion, ensemble, head.stages[0][1].leak, dark_since - head.start, rng)
        elif head:
            recoil = Pumping(ion, head).apply(ensemble, rng)
            if following or head is groups[-1][0]:  # The mode stays the same until then.
                until = following.start if following else dark_since
                recoil = np.sqrt(recoil**2 + noise.heat_ahead(ion, ensemble, until, rng))
            if ensemble.localise:
                noise.dephase_by_measuring(ion, ensemble, dark_since - head.start, rng)
        forces = [drive for drive in drives if drive.is_force]
        if drives or not isinstance(head, Quench):
            pushes, eta = [force.reach(ensemble) for force in forces], ion.modes[ensemble.mode].eta
            steps = sum(drive.steps for drive in drives)
            ensemble.make_room(recoil, steps, pushes, eta * ion.nonlinear)
        if len(kicked := recoil.nonzero()[0]):
            noise.kick(ensemble, kicked, recoil[kicked], rng)
        if head and observe:
            noise.wait(ion, ensemble, dark_since, rng)  # The trap heats during a repump too.
            observe(done + 1, ensemble)
        done += bool(head) + len(drives)
        for drive in drives:
            # What leaks in the dark before a pulse is taken to be what leaks during it.
            pulse = drive.pulse
            exposure = pulse.start + pulse.duration - max(ensemble.time, dark_since)
            noise.wait(ion, ensemble, pulse.start, rng)
            if drive in forces[-1:]:
                ensemble.widen()
            drive.apply(ensemble, rng)
            leakage.scatter(ion, ensemble, pulse.leak, exposure, rng)
    ensemble.check_edge()


def split_at_last_repump(operations: Operations) -> tuple[Operations, Operations]:
    """Return the operations up to and including the last optical pumping, and those after it."""
    end = len(operations)
    while end and not (
        isinstance(last := operations[end - 1], Repump) and any(x.pump for _, x in last.stages)
    ):
        end -= 1
    return operations[:end], operations[end:]
