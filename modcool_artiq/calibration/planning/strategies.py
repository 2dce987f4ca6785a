"""Plan a schedule from a measured n̄, by one of the strategies."""

import bisect
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from modcool_artiq.calibration.planning import optimiser
from modcool_artiq.calibration.planning.evolution import Evolution
from modcool_artiq.calibration.planning.expectation import TIMED, starting_nbars
from modcool_artiq.calibration.planning.imperfections import IDEAL, Imperfections
from modcool_artiq.calibration.planning.interleaving import Cooler
from modcool_artiq.calibration.planning.prediction import (
    Outcome,
    forecast,
    ideal_outcomes,
    populations,
)
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.calibration.planning.sidebands.descent import LEAST_COST
from modcool_artiq.calibration.planning.sidebands.ladder import best_pulses
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.calibration.planning.stepwise import gentle_rounds, paper_rounds
from modcool_artiq.coupling import Floats
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, check_modes
from modcool_artiq.model.rounds import Round
from modcool_artiq.model.schedule import Schedule

_STEPWISE = {"paper": paper_rounds, "gentle": gentle_rounds}
_OPTIMISED = {"optimal": optimiser.optimal_rounds, "composite": optimiser.composite_rounds}
STRATEGIES = (*_STEPWISE, *_OPTIMISED, "sideband", *TIMED)
DEFAULT_STRATEGY = "composite"
OBJECTIVES = ("mean", "ground")
MAX_UNCERTAINTY = 0.5
MAX_TIMED_NBAR = 1000.0
# The hottest ions set the time of those, and a real ion's n̄ is never steadier than this.
_LEAST_UNCERTAINTY = 0.1
_SHORTEST_DURATION, _LONGEST_DURATION = 1e-5, 0.5
# The pulses with which other strategies finish a mode that a later one's recoil has reheated.
_FINISHING_PULSES = 6
# Room for the steps of continuous cooling, for each mode.
_TIMED_ROUNDS = 60


@dataclass(frozen=True)
class _Goal:
    """All that decides a plan, but for its length."""

    nbars: tuple[tuple[str, float], ...]
    modes: tuple[str, ...]
    strategy: str
    objective: str
    uncertainty: float
    sideband_pulses: int
    known: Calibration

    def start(self) -> Evolution:
        return Evolution(self.known, dict(self.nbars), self.uncertainty)


def plan(
    nbar: float | Mapping[str, float],
    rounds: int | None = None,
    strategy: str = DEFAULT_STRATEGY,
    *,
    target: float | None = None,
    objective: str = "mean",
    duration: float | None = None,
    modes: str | Iterable[str] = AXIAL,
    nbar_uncertainty: float = 0.0,
    sideband_pulses: int = 0,
    calibration: Calibration | None = None,
) -> Schedule:
    """Return a schedule for a thermal state of mean occupation `nbar`.

    "paper" takes the most energy from a thermal state in each round, and "gentle" divides that ε
    by √2; no option changes their rounds. "optimal" optimises plain rounds all together, and
    "composite" rounds of more pulses. A round of "sideband" is one red-sideband pulse.

    The `objective` is the least true "mean", or the most "ground"-state population. With a
    `target` for it, the schedule has the fewest rounds that get there, and at most `rounds`.

    "continuous" is continuous sideband cooling, and "auto" the quickest mix of all these. They
    take the least time to the `target`, or get coldest within `duration` seconds. With neither,
    they aim at a mean of 0.02 or what heating allows. For them `rounds` only limits the modular
    rounds, though 0 still means no cooling.

    Each of the `modes` is cooled so. `nbar` is the axial mode's, or maps modes to theirs, and
    `nbar_uncertainty` is its relative standard deviation. `sideband_pulses` are added after the
    rounds. The ion is ideal, unless a `calibration` gives its nonlinearity, recoil, heating and
    dephasing. From n̄ = 0, every α and ε is zero.
    """
    for what, name, names in (
        ("strategy", strategy, STRATEGIES),
        ("objective", objective, OBJECTIVES),
    ):
        if name not in names:
            raise unknown(what, name, names)
    known, modes = calibration or IDEAL, check_modes(modes)
    nbars = starting_nbars(nbar, known, modes)
    goal = _Goal(
        tuple(nbars.items()),
        modes,
        strategy,
        objective,
        check_number("nbar_uncertainty", nbar_uncertainty, 0, MAX_UNCERTAINTY),
        check_integer("sideband_pulses", sideband_pulses, 0, MAX_ROUNDS),
        known,
    )
    if target is not None:
        highest = MAX_PLAN_NBAR if objective == "mean" else 1
        target = check_number(f"the {objective} target", target, 0, highest)
    if duration is not None:
        duration = check_number("duration (s)", duration, _SHORTEST_DURATION, _LONGEST_DURATION)
        if strategy not in TIMED:
            raise InputError(f"only {' and '.join(TIMED)} take a duration; {strategy} takes rounds")
        if target is not None:
            raise InputError("give either a target or a duration, not both")
    if strategy in TIMED:
        most = MAX_ROUNDS if rounds is None else check_integer("rounds", rounds, 0, MAX_ROUNDS)
        if calibration:
            goal = replace(goal, uncertainty=max(goal.uncertainty, _LEAST_UNCERTAINTY))
        return Schedule(_timed(goal, most, target, duration), strategy, nbars[AXIAL])
    if rounds is None and target is None:
        raise InputError("give a number of rounds, or a target")
    count = (MAX_ROUNDS - _FINISHING_PULSES * (len(modes) - 1)) // len(modes) - goal.sideband_pulses
    if rounds is not None:
        name = "rounds" + f", beside {sideband_pulses} sideband pulses," * bool(sideband_pulses)
        count = check_integer(name + " on each mode" * (len(modes) > 1), rounds, 0, count)
    if target is not None:
        count = _fewest(goal, target, count)
    return Schedule(_rounds(goal, count), strategy, nbars[AXIAL])


def draft(nbar: float, rounds: int, strategy: str, sideband_pulses: int = 0) -> tuple[Round, ...]:
    """Return at once rounds about as long and strong as a plan's, to try on the hardware."""
    guess = optimiser.composite_guess if strategy in ("composite", "auto") else paper_rounds
    swap = (Round(sideband=3.14),)
    if strategy in TIMED:
        return guess(nbar, min(rounds, strategy == "auto")) + swap * bool(rounds + sideband_pulses)
    return (
        swap * rounds if strategy == "sideband" else guess(nbar, rounds)
    ) + swap * sideband_pulses


@functools.lru_cache(maxsize=16)
def _timed(
    goal: _Goal, most: int, target: float | None, duration: float | None
) -> tuple[Round, ...]:
    """Return the rounds of "continuous" or "auto", of which at `most` so many are modular."""
    modes, auto = goal.modes, goal.strategy == "auto"
    for mode in modes:
        check_number(f"nbar, for {goal.strategy},", dict(goal.nbars)[mode], 0, MAX_TIMED_NBAR)
    room = MAX_ROUNDS // len(modes) - _TIMED_ROUNDS
    pulses = check_integer(
        f"sideband_pulses, after {goal.strategy},", goal.sideband_pulses, 0, room
    )
    cooler = Cooler(modes, goal.objective, most * auto, auto, MAX_ROUNDS - pulses * len(modes))
    cost = 1 - target if target is not None and goal.objective == "ground" else target
    ion = goal.start()
    if most:
        ion = cooler.reach(ion, cost) if duration is None else cooler.within(ion, duration)
    for mode in modes:
        ion = ion.after(_pulses(goal, ion.populations[mode], pulses, ion.tone(mode), mode))
    if cost is not None and (best := cooler.worst(ion)) > cost:
        best = best if goal.objective == "mean" else 1 - best
        hint = "heating and recoil allow no better" if most else "rounds = 0 means no cooling"
        if most and cost < 2 * LEAST_COST:
            hint = f"the planner does not resolve less than {2 * LEAST_COST:g}"
        if len(ion.rounds) > 0.9 * MAX_ROUNDS:
            hint = f"a schedule has at most {MAX_ROUNDS} pulses"
        raise InputError(
            f"{goal.strategy} does not reach the {goal.objective} target {target:g} from n̄ = "
            f"{dict(goal.nbars)[modes[0]]:.4g}; its best is {best:.4g}, since {hint}"
        )
    return ion.rounds


def _pulses(goal: _Goal, left: Floats, count: int, tone: Tone, mode: str) -> tuple[Round, ...]:
    found = best_pulses(left, count, goal.objective, tone) if count else []
    return tuple(Round(sideband=area, order=order, mode=mode) for area, order in found)


@functools.lru_cache(maxsize=64)
def _rounds(goal: _Goal, count: int) -> tuple[Round, ...]:
    """Return so many rounds on each mode in turn, and pulses on those that this reheats."""
    ion = goal.start()
    if len(goal.modes) == 1:
        return _on_mode(goal, count, ion, goal.modes[0])
    for mode in goal.modes:
        ion = ion.after(_on_mode(goal, count, ion, mode))
    for mode in goal.modes[-2::-1] if ion.rounds else ():
        tone = ion.tone(mode)
        ion = ion.after(_pulses(goal, ion.populations[mode], _FINISHING_PULSES, tone, mode))
    return ion.rounds


def _on_mode(goal: _Goal, count: int, ion: Evolution, mode: str) -> tuple[Round, ...]:
    nbar = ion.outcome(mode).nbar if ion.rounds else dict(goal.nbars)[mode]
    effects, pulses = Imperfections.of(ion.known, ion.modes[mode]), goal.sideband_pulses
    modular: tuple[Round, ...] = ()
    if goal.strategy == "sideband":
        pulses += count
    elif goal.strategy in _STEPWISE or not count or nbar < optimiser.NEGLIGIBLE:
        modular = _STEPWISE.get(goal.strategy, gentle_rounds)(nbar, count)
    else:
        model = Model(nbar, goal.uncertainty, effects)
        modular = _OPTIMISED[goal.strategy](model, nbar, count, goal.objective)
    tone = ion.tone(mode, later=1 / (goal.known.dephasing_rate or 1))
    scaled = Schedule(modular).scaled(1 / tone.scale, 1 / tone.scale).rounds
    rounds = tuple(replace(item, mode=mode) for item in scaled)
    if not pulses:
        return rounds
    left = populations(modular, nbar, goal.uncertainty, effects)
    return rounds + _pulses(goal, left, pulses, tone, mode)


def _fewest(goal: _Goal, target: float, most: int) -> int:
    """Return the fewest rounds, up to `most`, with which the plan meets the target."""
    sign, nbar = 1 if goal.objective == "mean" else -1, max(dict(goal.nbars)[m] for m in goal.modes)
    if goal.strategy != "sideband":
        most = min(most, optimiser.most_rounds(nbar))

    # The model's mean is exact for plain rounds alone.
    rough = goal.strategy == "composite" or goal.objective == "ground" or goal.sideband_pulses

    def outcomes(rounds: tuple[Round, ...]) -> list[Outcome]:
        if (
            goal.modes != (AXIAL,)
            or Imperfections.of(goal.known, goal.known.axial) != Imperfections()
        ):
            return list(map(goal.start().after(rounds).outcome, goal.modes))
        if rough and not goal.uncertainty:
            return ideal_outcomes(rounds, nbar)[-1:]
        return forecast(rounds, nbar, goal.uncertainty, Imperfections())[-1:]

    @functools.cache
    def figure(count: int) -> float:
        found = outcomes(_rounds(goal, count))
        return max(o.nbar for o in found) if sign > 0 else min(o.ground for o in found)

    def met(count: int) -> bool:
        return sign * figure(count) <= sign * target

    # More rounds always help an optimised plan, but the paper's come to heat the tail.
    steps = range(most) if goal.strategy in _STEPWISE else (0, 6, 12, 24, 48, 96, 192, 384)
    tried = [*(count for count in steps if count < most), most]
    for low, high in zip([-1, *tried], tried, strict=False):
        if met(high):
            return bisect.bisect_left(range(high), True, lo=low + 1, key=met)
    best = min(tried, key=lambda count: sign * figure(count))
    raise InputError(
        f"{goal.strategy} does not reach the {goal.objective} target {target:g} from n̄ = "
        f"{nbar:.4g} in {most} rounds or fewer; its best is {figure(best):.4g}, in "
        f"{best} rounds"
    )
