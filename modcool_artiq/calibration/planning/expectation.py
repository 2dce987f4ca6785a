"""What a schedule should do to the calibrated ion, and where that forecast may fail."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.evolution import Evolution, dephasing_rate
from modcool_artiq.calibration.planning.prediction import IdealRow, Outcome, ideal_rows
from modcool_artiq.calibration.planning.repump import STRAY_SHARE, missed_share
from modcool_artiq.calibration.planning.sidebands.descent import Front
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, check_mode, check_modes
from modcool_artiq.model.schedule import Schedule

# The strategies that choose their own rounds, for the least time.
TIMED = ("continuous", "auto")
# The first sideband, and with it the force, vanishes at this η²n.
_FIRST_ZERO = 3.67
# Each scatter takes one 393 nm photon, and three at 397 nm if the ion lands in the wrong level.
_PHOTONS = 1 + 3 * STRAY_SHARE
_STRANDED_QUANTA, _MOST_MISSED, _MOST_SWING = 0.05, 0.02, 0.7
# The most coherence that the spin may lose in a displacement by 1, at the end of modular rounds.
_MOST_DECAY = 2.0
# The mean that heating holds up, above which sideband cooling is of little use.
_HIGHEST_FLOOR = 0.5


@dataclass(frozen=True)
class Expectation:
    """Each mode's outcome before cooling and after each round, at `times` in seconds.

    The `schedule` is played on an ion whose axial mode starts at the mean `axial_nbar`.
    `photons` is how many the repumps scatter. Each of the `warnings` also says what to do.
    """

    schedule: Schedule
    axial_nbar: float
    states: tuple[Mapping[str, Outcome], ...]
    times: tuple[float, ...]
    photons: float
    warnings: tuple[str, ...]

    @property
    def final(self) -> Mapping[str, Outcome]:
        """Each mode's outcome after the last round."""
        return self.states[-1]

    @property
    def duration(self) -> float:
        """The time that the rounds take."""
        return self.times[-1]

    @functools.cached_property
    def ideal(self) -> tuple[IdealRow, ...]:
        """What the same rounds do to the axial mode of an ideal ion, with one row for each round.

        This can take a second or so, and is worked out only when it is first asked for.
        """
        return ideal_rows(self.schedule, self.axial_nbar)


def starting_nbars(
    nbar: float | Mapping[str, float], known: Calibration, modes: Iterable[str]
) -> dict[str, float]:
    """Return the n̄ of the axial mode and of `modes`. One not given is at the axial temperature."""
    given = dict(nbar) if isinstance(nbar, Mapping) else {AXIAL: nbar}
    for mode, value in given.items():
        check_mode(mode)
        name = "nbar" if mode == AXIAL else f"nbar of {mode}"
        given[mode] = check_number(name, value, 0, MAX_PLAN_NBAR)
    known = known.replace(doppler_nbar=given.get(AXIAL, known.axial.doppler_nbar))
    return {
        m: given.get(m, known.modes[m].doppler_nbar) for m in known.modes if m in {AXIAL, *modes}
    }


def expect(
    schedule: Schedule,
    nbar: float | Mapping[str, float],
    calibration: Calibration,
    modes: str | Iterable[str] = (),
) -> Expectation:
    """Forecast the axial mode, those that the schedule cools, and any further `modes`.

    They start thermal. `nbar` is the axial mode's, or maps modes to theirs.
    """
    named = {*(check_modes(modes) if modes else ()), *(item.mode for item in schedule.rounds)}
    nbars = starting_nbars(nbar, calibration, named)
    start = Evolution(calibration, nbars)
    end = start.after(schedule.rounds)
    warnings = [*_of_the_light(schedule, calibration)]
    for mode in calibration.modes:
        if any(item.mode == mode for item in schedule.rounds):
            warnings += _of_the_mode(start, end, mode)
    for mode in sorted(named or {AXIAL}) if schedule.strategy in TIMED else ():
        if (
            Front(end.tone(mode, later=calibration.dephasing_memory), 4, False).floor
            > _HIGHEST_FLOOR
        ):
            warnings.append(
                f"The {mode} mode heats about as fast as its sideband can cool it, so it will not "
                "reach the ground state. Raise the 729 nm power."
            )
    photons = _PHOTONS * end.scatters
    return Expectation(schedule, nbars[AXIAL], end.states, end.times, photons, tuple(warnings))


def _of_the_light(schedule: Schedule, known: Calibration) -> Iterator[str]:
    quench = max((item.quench for item in schedule.rounds), default=0)
    if schedule.strategy in TIMED and not (known.quench_control or quench):
        yield (
            "The 854 nm level cannot be set (quench_control is 0), so sideband pulses take the "
            "place of continuous cooling. Put repump_854 on an AD9910 to cool sooner."
        )
    if quench > known.quench_rate * (1 + 1e-6):
        yield (
            f"The schedule quenches at {quench:.3g}/s, and 854 nm at its usual level gives "
            f"{known.quench_rate:.3g}/s. Plan it again for this calibration."
        )
    missed = max((missed_share(known, item.repump) for item in schedule.rounds), default=0)
    if missed > _MOST_MISSED:
        yield (
            f"The shortest repump misses {missed:.0%} of the ions in D5/2, which the forecast "
            "follows only roughly. Lengthen it, or set it to 0 for the calibrated time."
        )


def _of_the_mode(start: Evolution, end: Evolution, mode: str) -> Iterator[str]:
    known, motion, eta = start.known, start.modes[mode], start.tone(mode).eta
    rounds = [
        (r, time) for r, time in zip(end.rounds, end.times[1:], strict=True) if r.mode == mode
    ]
    modular = [time for item, time in rounds if not (item.sideband or item.duration)]
    if eta:
        zero = round(_FIRST_ZERO / eta**2)
        before, after = (ion.populations[mode][round(0.8 * zero) :].sum() for ion in (start, end))
        if after * zero > _STRANDED_QUANTA and after > before / 10:
            remedy = "Cool for longer" if any(item.order > 1 for item, _ in rounds) else "Use auto"
            yield (
                f"The force on the {mode} mode vanishes at n = {zero}, and {100 * after:.2g} % of "
                f"the population stays near or above that, where thermometry hardly sees it. "
                f"{remedy}: only the second and third sidebands bring it down."
            )
    if shared := sorted({item.order for item, _ in rounds} & {*start.tone(mode).crowded}):
        yield (
            f"Sideband {shared[0]} of the {mode} mode lies on a line of another mode, which the "
            "forecast leaves out. Move the trap's frequencies apart, or lower the 729 nm power."
        )
    if mode in end.rough:
        yield (
            f"The {mode} mode is too hot, or the schedule too long, to follow level by level, so "
            "the forecast is an estimate that may miss a hot tail. Check it with simulate."
        )
    swing = 2 * known.off_resonant_carrier * known.rabi_frequency_of(motion) / motion.frequency
    if modular and swing > _MOST_SWING:
        yield (
            f"The Rabi frequency is over a third of the {mode} mode's frequency, where the "
            "forecast leaves out what the carrier does. Lower the 729 nm power."
        )
    if (
        modular
        and dephasing_rate(known, modular[-1]) * timing.unit_time(known, motion) > _MOST_DECAY
    ):
        yield (
            f"The force on the {mode} mode is so weak that the spin dephases within a round, and "
            "the result depends on noise that no calibration describes. Raise the 729 nm power, "
            "or use continuous."
        )
