"""Take an ensemble through a shot's operations.

An *ensemble* is many trajectories, each the wavefunction of one shot, in the spin and the one mode
that the light last drove. An *operation* is a `Pulse` of 729 nm light, a `Repump` by 854 nm or 397
nm σ+ light, or a `Quench`, which is both at once. A *drive* is what a pulse does to the ion: a
`ToneDrive` for one tone, or a `ForceDrive` for the spin-dependent force of two.

To *make room* is to choose each trajectory's Fock cut-off for what comes next. A recoil is a
displacement |α| for each trajectory. Times are in seconds from the shot's first operation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import cutoff, heating, leakage, noise, quench, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.dynamics.laser import ForceDrive, PulseDrive, ToneDrive, drive_of
from modcool_artiq.emulator.ion.dynamics.repump import Pumping
from modcool_artiq.emulator.ion.light import Operations, Pulse, Quench, Repump, end_of
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters


class _PulseGroup(NamedTuple):
    """Pulses on one mode or the carrier, for which the Fock cut-off is chosen together.

    `opening` is the repump or quench before them. It is None if they are the shot's first
    operations, or if they follow other pulses and may turn to another mode.
    """

    opening: Repump | Quench | None
    drives: list[PulseDrive]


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
    groups = _groups(ion, operations, ensemble.mode)
    done = 0
    for index, (opening, drives) in enumerate(groups):
        recoil: Floats = np.zeros(1)
        if opening is None:
            mode = drives[0].mode
            if mode is not None and mode != ensemble.mode:
                spectators.switch_to(ion, ensemble, mode, rng)
        elif isinstance(opening, Quench):
            _apply_quench(ion, ensemble, opening, rng)
        else:
            same_mode_until = _same_mode_until(opening, groups[index + 1 :])
            recoil = _apply_repump(ion, ensemble, opening, same_mode_until, rng)

        # A quench follows only two states a trajectory, with no cut-off. So it needs room only for
        # the pulses that follow it.
        if drives or not isinstance(opening, Quench):
            _make_room(ion, ensemble, recoil, drives)
        (kicked,) = recoil.nonzero()
        if len(kicked):
            heating.displace_at_random(ensemble, kicked, recoil[kicked], rng)

        dark_since = 0.0
        if opening is not None:
            dark_since = end_of(opening)
            done += 1
            if observe is not None:
                noise.wait(ion, ensemble, dark_since, rng)  # The trap heats during a repump too.
                observe(done, ensemble)
        _apply_pulses(ion, ensemble, drives, dark_since, rng)
        done += len(drives)
    cutoff.check_edge(ensemble)


def can_be_exact(ion: IonParameters, operations: Operations) -> bool:
    """Tell whether nothing but the spin's reset is random, so that a density matrix will do.

    The ion must be noiseless, and every repump complete. Every pulse must follow a repump, and
    conserve the parity of n plus the spin index, on which the storage of the density matrix relies.
    """
    if not ion.noiseless or ion.off_resonant_carrier:
        return False
    return all(
        isinstance(opening, Repump)
        and Pumping(ion, opening).is_certain
        and all(drive.keeps_parity for drive in drives)
        for opening, drives in _groups(ion, operations, ion.axial_mode)
    )


def split_at_last_repump(operations: Operations) -> tuple[Operations, Operations]:
    """Return the operations up to and including the last optical pumping, and those after it.

    Optical pumping is a repump with σ+ light. If there is none, the first part is empty.
    """
    for end in range(len(operations), 0, -1):
        last = operations[end - 1]
        if isinstance(last, Repump) and any(light.pump for _, light in last.stages):
            return operations[:end], operations[end:]
    return (), operations


def _groups(ion: IonParameters, operations: Operations, first_mode: IonMode) -> list[_PulseGroup]:
    """Split the operations into groups, for an ensemble that now describes `first_mode`."""
    groups: list[_PulseGroup] = []
    mode: IonMode | None = first_mode
    for operation in operations:
        if isinstance(operation, Pulse):
            drive = drive_of(ion, operation)
            may_change_mode = drive.mode is not None and drive.mode != mode
            if may_change_mode or not groups:
                groups.append(_PulseGroup(None, []))
            if may_change_mode:
                mode = drive.mode
            groups[-1].drives.append(drive)
        else:
            groups.append(_PulseGroup(operation, []))
            if isinstance(operation, Quench):
                mode = None  # We do not know yet which mode it will end on.
    return groups


def _same_mode_until(repump: Repump, following: list[_PulseGroup]) -> float | None:
    """Return a time up to which the driven mode stays the same, given the groups after a repump's.

    Return None if the mode may change before the next repump or quench.
    """
    if not following:
        return end_of(repump)
    next_opening = following[0].opening
    return None if next_opening is None else next_opening.start


def _apply_quench(
    ion: IonParameters, ensemble: Ensemble, operation: Quench, rng: np.random.Generator
) -> None:
    """Wait for a quench and apply it, with the light that leaks meanwhile."""
    noise.wait(ion, ensemble, operation.start, rng)
    quench.apply(ion, ensemble, operation, rng)
    _, first_light = operation.stages[0]
    leakage.scatter(ion, ensemble, first_light.leak, end_of(operation) - operation.start, rng)


def _apply_repump(
    ion: IonParameters,
    ensemble: Ensemble,
    repump: Repump,
    same_mode_until: float | None,
    rng: np.random.Generator,
) -> Floats:
    """Wait for a repump and apply it. Return the displacements that are still to be applied.

    Those are its recoil, with any slight heating up to the time `same_mode_until`.
    """
    noise.wait(ion, ensemble, repump.start, rng)
    recoil = Pumping(ion, repump).apply(ensemble, rng)
    if same_mode_until is not None:
        # `heat_ahead` gives |α|². Displacements in independent random directions add in quadrature.
        recoil = np.sqrt(recoil**2 + heating.heat_ahead(ensemble, same_mode_until, rng))
    if ensemble.localise:
        noise.dephase_by_measuring(ion, ensemble, end_of(repump) - repump.start, rng)
    return recoil


def _make_room(
    ion: IonParameters, ensemble: Ensemble, recoil: Floats, drives: list[PulseDrive]
) -> None:
    """Choose the Fock cut-off for a recoil and the pulses that follow it."""
    quanta = sum(drive.most_quanta_added for drive in drives if isinstance(drive, ToneDrive))
    pushes = [drive.displacement(ensemble) for drive in drives if isinstance(drive, ForceDrive)]
    eta = ensemble.mode.eta if ion.nonlinear else 0.0
    cutoff.make_room(ensemble, recoil, quanta, pushes, eta)


def _apply_pulses(
    ion: IonParameters,
    ensemble: Ensemble,
    drives: list[PulseDrive],
    dark_since: float,
    rng: np.random.Generator,
) -> None:
    """Apply a group's pulses, whose opening ended at the time `dark_since`."""
    forces = [drive for drive in drives if isinstance(drive, ForceDrive)]
    for drive in drives:
        pulse = drive.pulse
        # What leaks in the dark before a pulse is taken to be what leaks during it.
        leak_duration = pulse.start + pulse.duration - max(ensemble.time, dark_since)
        noise.wait(ion, ensemble, pulse.start, rng)
        # The Fock levels that only the last force needs are not added until now.
        if forces and drive is forces[-1]:
            cutoff.open_for_last_force(ensemble)
        drive.apply(ensemble, rng)
        leakage.scatter(ion, ensemble, pulse.leak, leak_duration, rng)
