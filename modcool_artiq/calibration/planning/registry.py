"""The table of cooling strategies, to which a lab can add its own.

Most strategies are counted: they are told how many rounds to plan, and plan them for one mode.
The two timed strategies choose their own rounds on all the modes, for the least time.
"""

import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.model.rounds import Round


@dataclass(frozen=True)
class CoolingTask:
    """What a strategy's function is asked for: a number of `rounds` on one thermal `mode`."""

    # The mode's mean occupation, and the relative standard deviation of that.
    nbar: float
    nbar_uncertainty: float
    # The number of rounds to return, which is at least 1. Fewer are accepted too.
    rounds: int
    # This equals "mean" for the least true mean, and "ground" for the most P(0).
    objective: Objective
    mode: Mode
    calibration: Calibration
    # The planner's model of the red sideband as the other modes now leave it. It is not public.
    red_tone: RedTone = field(repr=False)


RoundsFunction = Callable[[CoolingTask], Iterable[Round]]
_Function = TypeVar("_Function", bound=RoundsFunction)


@dataclass(frozen=True)
class StrategyHints:
    """What the planner may assume of a counted strategy. The defaults are safe for any."""

    # More rounds never leave the ion hotter, so the search for a target may skip some counts.
    more_rounds_help: bool = False
    # Its rounds are all modular, so that search may end where modular rounds stop helping.
    only_modular: bool = False
    # Its rounds are sideband pulses, so any sideband pulses that were asked for after the rounds
    # are added to the count that it plans.
    plans_finishing_pulses: bool = False
    # From an n̄ and a count, this returns, without any optimisation, rounds that are about as long
    # and strong as the strategy's. An experiment checks that its hardware can play those before it
    # measures anything.
    draft: Callable[[float, int], tuple[Round, ...]] | None = None


# Plans are cached by their strategy. Each registration is equal only to itself, so a function that
# is registered anew is never served the plans of the one that it replaces.
@dataclass(frozen=True, eq=False)
class CountedStrategy:
    """A strategy that plans a given number of rounds on one mode.

    `origin` says which function of which file it is.
    """

    name: str
    function: RoundsFunction
    hints: StrategyHints
    origin: str

    def rounds_for(self, task: CoolingTask) -> tuple[Round, ...]:
        """Return the function's rounds, or raise InputError if it returns anything else."""
        if task.rounds == 0:
            return ()
        result = self.function(task)
        if not isinstance(result, Iterable) or isinstance(result, str):
            raise InputError(
                f"the strategy {self.name!r} must return a list of rounds, "
                f"but returned a value of the type {type(result).__name__}"
            )
        rounds: list[Round] = []
        for item in result:
            if not isinstance(item, Round):
                raise InputError(
                    f"the strategy {self.name!r} returned {item!r} among its rounds; each must be "
                    "a ModularRound, a SidebandPulse or a ContinuousStep"
                )
            # A round that names no mode is axial, and the planner moves it to the task's mode.
            if item.mode not in (AXIAL, task.mode.name):
                raise InputError(
                    f"the strategy {self.name!r} was asked to cool the {task.mode.name} mode, "
                    f"but returned a round for {item.mode}"
                )
            if len(rounds) == task.rounds:
                raise InputError(
                    f"the strategy {self.name!r} returned more rounds than the {task.rounds} "
                    "that it was asked for"
                )
            rounds.append(item)
        return tuple(rounds)


@dataclass(frozen=True)
class TimedStrategy:
    """A strategy that cools in the least time.

    One that `mixes_methods` may use modular rounds and sideband pulses wherever they are quicker
    than continuous cooling.
    """

    name: str
    mixes_methods: bool


TIMED_STRATEGIES = (
    TimedStrategy("continuous", mixes_methods=False),
    TimedStrategy("auto", mixes_methods=True),
)
TIMED = tuple(strategy.name for strategy in TIMED_STRATEGIES)

# Every strategy by its name. Commands and experiments hold this very dict, and so see additions.
STRATEGIES: dict[str, CountedStrategy | TimedStrategy] = {}


def register_strategy(
    name: str, hints: StrategyHints | None = None
) -> Callable[[_Function], _Function]:
    """Return a decorator that offers a function as the strategy of this name.

    The function takes a `CoolingTask`, and returns the rounds for it. Plans are cached, so those
    must depend on the task alone. Loading the function's file again replaces the strategy.

        @register_strategy("swaps")
        def swaps(task):
            return [SidebandPulse(math.pi)] * task.rounds
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(
            f'a strategy needs a name of one word, as in @register_strategy("mine"), not {name!r}'
        )
    file = _file_of_caller()

    def register(function: _Function) -> _Function:
        if not callable(function):
            raise InputError(f"the strategy {name!r} must be a function, not {function!r}")
        function_name = getattr(function, "__name__", type(function).__name__)
        origin = f"{function_name} in {file}"
        _check_name_is_free(name, origin)
        STRATEGIES[name] = CountedStrategy(name, function, hints or StrategyHints(), origin)
        return function

    return register


def _file_of_caller() -> str:
    """Return the file that called `register_strategy`, or the module's name in a notebook."""
    # Frame 0 is this function, frame 1 is `register_strategy`, and frame 2 is its caller.
    names = sys._getframe(2).f_globals
    if "__file__" in names:
        return str(Path(names["__file__"]).resolve())
    return str(names.get("__name__"))


def _check_name_is_free(name: str, origin: str) -> None:
    """Refuse a name that a strategy has, unless that came from the same function and file."""
    holder = STRATEGIES.get(name)
    if isinstance(holder, TimedStrategy):
        raise InputError(f"the strategy name {name!r} is taken by this package; choose another")
    if holder is not None and holder.origin != origin:
        raise InputError(f"the strategy name {name!r} is taken by {holder.origin}; choose another")
