"""The reasons why a schedule may not cool, or why its forecast may be wrong.

Each check returns a warning that also says what to do, or None if it finds nothing.

A `ModelIon` holds each mode's Fock populations, and the rounds that it has been through. A modular
round cools by spin-dependent displacements. In continuous cooling, weak 854 nm light empties
("quenches") D5/2 at a set rate. The `TIMED` strategies choose their own rounds for the least time.
"""

from collections.abc import Iterable

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.imperfections import dephasing_rate_at
from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.registry import TIMED
from modcool_artiq.calibration.planning.repump import missed_share
from modcool_artiq.calibration.planning.sidebands.descent import Descent, SidebandMethod
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import ContinuousStep, ModularRound, SidebandPulse
from modcool_artiq.model.schedule import Schedule

# A quench rate may exceed the calibrated one by this fraction, which is only rounding.
_QUENCH_ROUNDING = 1e-6
# The forecast holds while a repump misses no more than this share of the ions in D5/2.
_MOST_MISSED = 0.02
# The first sideband, and with it the force, vanishes at this η²n.
_FIRST_ZERO = 3.67
# An ion above this share of that level counts as stranded, since the first sideband hardly moves
# it.
_NEAR_THE_ZERO = 0.8
# Stranded ions matter if they add more than this many quanta to the mean, and if they are still
# more than this share of those that were stranded before cooling.
_STRANDED_QUANTA = 0.05
_MOST_STILL_STRANDED = 0.1
# Two tones swing the spin to and fro on the carrier. The forecast holds up to this many radians.
_MOST_SWING = 0.7
# The spin's coherence may fall by this many factors of e during a displacement by 1.
_MOST_DECAY = 2.0
# The floor is the least mean that cooling can hold against heating. If it is above this, sideband
# cooling is of little use.
_HIGHEST_FLOOR = 0.5
# The floor depends only on the cooling rate at n = 1, for which this many levels are ample.
_FLOOR_LEVELS = 4


def forecast_warnings(
    schedule: Schedule, before: ModelIon, after: ModelIon, mode_names: Iterable[str]
) -> tuple[str, ...]:
    """Return the warnings for a schedule, which takes the ion from `before` to `after`.

    `mode_names` are those of the modes that the schedule was meant to cool.
    """
    calibration = before.calibration
    warnings = [
        _no_quench_control(schedule, calibration),
        _quench_too_fast(schedule, calibration),
        _repump_too_short(schedule, calibration),
    ]
    for mode in calibration.modes.values():
        if after.has_cooled(mode):
            warnings += [
                _stranded_ions(before, after, mode),
                _crowded_sideband(before, after, mode),
                _rough_forecast(after, mode),
                _strong_carrier(after, mode),
                _weak_force(after, mode),
            ]
    if schedule.strategy in TIMED:
        warnings += [_fast_heating(after, after.modes[name]) for name in sorted(mode_names)]
    return tuple(warning for warning in warnings if warning is not None)


def _no_quench_control(schedule: Schedule, calibration: Calibration) -> str | None:
    """Warn if a timed strategy had to use pulses, because the 854 nm level cannot be set."""
    has_steps = any(isinstance(item, ContinuousStep) for item in schedule.rounds)
    if schedule.strategy not in TIMED or calibration.quench_control or has_steps:
        return None
    return (
        "The 854 nm level cannot be set (quench_control is 0), so sideband pulses take the "
        "place of continuous cooling. Put repump_854 on an AD9910 to cool sooner."
    )


def _quench_too_fast(schedule: Schedule, calibration: Calibration) -> str | None:
    rates = [item.rate for item in schedule.rounds if isinstance(item, ContinuousStep)]
    fastest = max(rates, default=0.0)
    if fastest <= calibration.quench_rate * (1 + _QUENCH_ROUNDING):
        return None
    return (
        f"The schedule quenches at {fastest:.3g}/s, and 854 nm at its usual level gives "
        f"{calibration.quench_rate:.3g}/s. Plan it again for this calibration."
    )


def _repump_too_short(schedule: Schedule, calibration: Calibration) -> str | None:
    missed = max((missed_share(calibration, item.repump) for item in schedule.rounds), default=0.0)
    if missed <= _MOST_MISSED:
        return None
    return (
        f"The shortest repump misses {missed:.0%} of the ions in D5/2, which the forecast "
        "follows only roughly. Lengthen it, or set it to 0 for the calibrated time."
    )


def _stranded_ions(before: ModelIon, after: ModelIon, mode: Mode) -> str | None:
    """Warn if too much population stays near or above the n where the first sideband vanishes."""
    eta = before.calibration.nonlinear_eta(mode)
    if not eta:
        return None
    zero_level = round(_FIRST_ZERO / eta**2)
    lowest_stranded = round(_NEAR_THE_ZERO * zero_level)
    share_before = before.populations[mode.name][lowest_stranded:].sum()
    share = after.populations[mode.name][lowest_stranded:].sum()
    if share * zero_level <= _STRANDED_QUANTA or share <= _MOST_STILL_STRANDED * share_before:
        return None
    uses_higher_sidebands = any(order > 1 for order in _sideband_orders(after, mode))
    remedy = "Cool for longer" if uses_higher_sidebands else "Use auto"
    return (
        f"The force on the {mode.name} mode vanishes at n = {zero_level}, and {100 * share:.2g} % "
        f"of the population stays near or above that, where thermometry hardly sees it. "
        f"{remedy}: only the second and third sidebands bring it down."
    )


def _crowded_sideband(before: ModelIon, after: ModelIon, mode: Mode) -> str | None:
    """Warn if the schedule drives a sideband that overlaps a sideband of another mode."""
    crowded = _sideband_orders(after, mode) & set(before.red_tone(mode).crowded_orders)
    if not crowded:
        return None
    return (
        f"Sideband {min(crowded)} of the {mode.name} mode lies on a line of another mode, which "
        "the forecast leaves out. Move the trap's frequencies apart, or lower the 729 nm power."
    )


def _rough_forecast(after: ModelIon, mode: Mode) -> str | None:
    if mode.name not in after.rough_modes:
        return None
    return (
        f"The {mode.name} mode is too hot, or the schedule too long, to follow level by level, so "
        "the forecast is an estimate that may miss a hot tail. Check it with simulate."
    )


def _strong_carrier(after: ModelIon, mode: Mode) -> str | None:
    """Warn if modular rounds swing the spin too far on the carrier, which is by 2Ω/ω radians."""
    calibration = after.calibration
    if not calibration.off_resonant_carrier or not _modular_end_times(after, mode):
        return None
    swing = 2 * calibration.rabi_frequency_of(mode) / mode.frequency
    if swing <= _MOST_SWING:
        return None
    return (
        f"The Rabi frequency is over a third of the {mode.name} mode's frequency, where the "
        "forecast leaves out what the carrier does. Lower the 729 nm power."
    )


def _weak_force(after: ModelIon, mode: Mode) -> str | None:
    """Warn if the spin dephases in `unit_time`, the time that a displacement by 1 takes."""
    end_times = _modular_end_times(after, mode)
    if not end_times:
        return None
    # Dephasing grows as time passes, so the last modular round is the worst.
    rate = dephasing_rate_at(after.calibration, end_times[-1])
    if rate * timing.unit_time(after.calibration, mode) <= _MOST_DECAY:
        return None
    return (
        f"The force on the {mode.name} mode is so weak that the spin dephases within a round, and "
        "the result depends on noise that no calibration describes. Raise the 729 nm power, "
        "or use continuous."
    )


def _fast_heating(after: ModelIon, mode: Mode) -> str | None:
    """Warn if even continuous cooling cannot hold the mode near its ground state."""
    tone = after.red_tone(mode, later=after.calibration.dephasing_memory)
    if Descent(tone, _FLOOR_LEVELS, SidebandMethod.CONTINUOUS).floor <= _HIGHEST_FLOOR:
        return None
    return (
        f"The {mode.name} mode heats about as fast as its sideband can cool it, so it will not "
        "reach the ground state. Raise the 729 nm power."
    )


def _sideband_orders(ion: ModelIon, mode: Mode) -> set[int]:
    """Return the orders of the mode's sidebands that the ion's rounds have driven."""
    orders = set()
    for item in ion.rounds:
        if item.mode != mode.name:
            continue
        if isinstance(item, SidebandPulse | ContinuousStep):
            orders.add(item.order)
        else:
            orders.add(1)  # The two tones of a modular round are on the first sidebands.
    return orders


def _modular_end_times(ion: ModelIon, mode: Mode) -> list[float]:
    """Return when each of the ion's modular rounds on this mode was over, in seconds."""
    return [
        time
        for item, time in zip(ion.rounds, ion.times[1:], strict=True)
        if item.mode == mode.name and isinstance(item, ModularRound)
    ]
