"""ARTIQ's experiment base classes and argument types, for machines without ARTIQ.

An argument type has two methods. `default` returns the value for an argument that is not given, and
`process` turns a given value into the one that the experiment sees.
"""

import ast
from collections.abc import Sequence
from typing import Any

from modcool_artiq.language.offline import units
from modcool_artiq.language.offline.kernels import rpc


class NoDefault:
    """Stands for a default that was not given."""


class DefaultMissing(Exception):
    """An argument was not given and has no default."""


class StringValue:
    """A text argument."""

    def __init__(self, default: Any = NoDefault) -> None:
        self._default = default if default is NoDefault else self.process(default)

    def default(self) -> Any:
        if self._default is NoDefault:
            raise DefaultMissing
        return self._default

    def process(self, x: Any) -> Any:
        return x


class PYONValue(StringValue):
    """An argument of any type, given as text. Without ARTIQ, the text is a Python literal."""

    def __init__(self, default: Any = NoDefault) -> None:
        self._default = default

    def process(self, x: Any) -> Any:
        return ast.literal_eval(x)


class BooleanValue(StringValue):
    """A yes-or-no argument."""

    def process(self, x: Any) -> bool:
        if not isinstance(x, bool):
            raise ValueError(f"{x!r} is neither True nor False")
        return x


class EnumerationValue(StringValue):
    """An argument with a fixed list of choices."""

    def __init__(
        self, choices: Sequence[str], default: Any = NoDefault, quickstyle: bool = False
    ) -> None:
        self.choices = choices
        super().__init__(default)

    def process(self, x: Any) -> str:
        if x not in self.choices:
            raise ValueError(f"{x!r} is not one of {', '.join(self.choices)}")
        return x


class NumberValue(StringValue):
    """A numeric argument. As in ARTIQ, only the dashboard enforces `min` and `max`.

    The value is an int if `precision` is 0, `scale` is 1 and `step` is whole, unless `type` is
    "float".
    """

    def __init__(
        self,
        default: Any = NoDefault,
        unit: str = "",
        *,
        scale: float | None = None,
        step: float | None = None,
        min: float | None = None,
        max: float | None = None,
        precision: int = 2,
        type: str = "auto",
    ) -> None:
        self.scale = units.scale_of(unit) if scale is None else scale
        self.step = self.scale / 10 if step is None else step
        self.unit, self.min, self.max, self.precision, self.type = unit, min, max, precision, type
        whole = precision == 0 and self.scale == 1 and self.step % 1 == 0
        if type == "int" and not whole:
            raise ValueError("an int needs precision=0, scale=1 and a whole step")
        self._convert = int if whole and type != "float" else float
        super().__init__(default)

    def process(self, x: Any) -> float:
        return self._convert(x)


class HasEnvironment:
    """An object with access to devices, datasets and arguments. Its methods are ARTIQ's own.

    `managers_or_parent` is the tuple (device manager, dataset manager, argument manager, dict of
    scheduling defaults), or another HasEnvironment whose managers it shares.
    """

    def __init__(self, managers_or_parent: Any, *args: Any, **kwargs: Any) -> None:
        self.children: list[HasEnvironment] = []
        if isinstance(managers_or_parent, HasEnvironment):
            managers_or_parent.children.append(self)
            # A child has scheduling defaults of its own.
            managers_or_parent = (*managers_or_parent.__managers[:3], {})
        self.__managers: tuple[Any, ...] = managers_or_parent
        self.__devices, self.__datasets, self.__arguments, self.__scheduling = self.__managers
        self.__building = True
        self.build(*args, **kwargs)
        self.__building = False

    def _build_nothing(self) -> None:
        pass

    # A subclass's `build` may take any arguments.
    build: Any = _build_nothing

    def __set_invariant(self, key: str, value: Any) -> None:
        """Set an attribute, and list it among those that no kernel changes."""
        setattr(self, key, value)
        self.kernel_invariants: set[str] = {key, *getattr(self, "kernel_invariants", ())}

    def get_argument(
        self, key: str, processor: Any, group: str | None = None, tooltip: str | None = None
    ) -> Any:
        if not self.__building:
            raise TypeError("arguments are declared in build()")
        return self.__arguments.get(key, processor, group, tooltip)

    def setattr_argument(
        self, key: str, processor: Any = None, group: str | None = None, tooltip: str | None = None
    ) -> None:
        self.__set_invariant(key, self.get_argument(key, processor, group, tooltip))

    def get_device_db(self) -> dict[str, Any]:
        return self.__devices.get_device_db()

    def get_device(self, key: str) -> Any:
        return self.__devices.get(key)

    def setattr_device(self, key: str) -> None:
        self.__set_invariant(key, self.get_device(key))

    @rpc(flags={"async"})
    def set_dataset(
        self,
        key: str,
        value: Any,
        *,
        unit: str | None = None,
        scale: float | None = None,
        precision: int | None = None,
        broadcast: bool = False,
        persist: bool = False,
        archive: bool = True,
    ) -> None:
        given = {"unit": unit, "scale": scale, "precision": precision}
        metadata = {name: entry for name, entry in given.items() if entry is not None}
        self.__datasets.set(key, value, metadata, broadcast, persist, archive)

    @rpc(flags={"async"})
    def mutate_dataset(self, key: str, index: Any, value: Any) -> None:
        self.__datasets.mutate(key, index, value)

    @rpc(flags={"async"})
    def append_to_dataset(self, key: str, value: Any) -> None:
        self.__datasets.append_to(key, value)

    def get_dataset(self, key: str, default: Any = NoDefault, archive: bool = True) -> Any:
        try:
            return self.__datasets.get(key, archive)
        except KeyError:
            if default is NoDefault:
                raise
            return default

    def set_default_scheduling(
        self,
        priority: int | None = None,
        pipeline_name: str | None = None,
        flush: bool | None = None,
    ) -> None:
        if not self.__building:
            raise TypeError("scheduling defaults are set in build()")
        given = {"priority": priority, "pipeline_name": pipeline_name, "flush": flush}
        self.__scheduling.update({key: value for key, value in given.items() if value is not None})


class EnvExperiment(HasEnvironment):
    """An experiment: build, prepare, run and analyze are called in that order."""

    def prepare(self) -> None:
        for child in self.children:
            if hasattr(child, "prepare"):
                child.prepare()

    def run(self) -> None:
        raise NotImplementedError

    def analyze(self) -> None:
        pass
