"""Hold the emulated ion's hidden state from run to run under artiq_master.

Start this in the lab folder. It takes the ion, the seed and the port from device_db.py, and
listens on 127.0.0.1 only.
"""

import argparse
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.ion import hidden
from modcool_artiq.emulator.ion.parameters import PARAMETERS, IonParameters
from modcool_artiq.emulator.link import HOST, HOT, LOST, PRESENT, TARGET, fingerprint
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number
from modcool_artiq.wiring.database_file import load_device_db

_LONGEST_SKIP = 1e8
_SHOWN = (
    *("axial_frequency", "carrier_frequency", "rabi_frequency", "tone_balance", "bright_rate"),
    *("radial_frequency_1", "radial_frequency_2", "repump_rate", "quench_shift"),
)
# sipyco can list only methods whose annotations have a name, which None has not.
Status = dict[str, Any]


class IonController:
    """The emulated ion. Changes reach a running experiment at its next block of shots."""

    def __init__(
        self, emulation: Mapping[str, Any], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._sheet = IonParameters().replace(**emulation["ion"])
        self._seed, self._clock = emulation["seed"], clock
        self._apparatus = fingerprint(self._sheet, self._seed)
        self._birth = clock()
        self._changes: dict[str, Any] = {}
        self._presence = PRESENT

    def _age(self) -> float:
        return self._clock() - self._birth

    def ping(self) -> bool:
        """Return True."""
        return True

    def status(self) -> Status:
        """Return the ion's presence, its age in seconds, and its true values with their drift."""
        true = hidden.actual(self._sheet.replace(**self._changes), self._seed, self._age())
        values = {name: getattr(true, name) for name in (*_SHOWN, *self._changes)}
        return {"presence": self._presence, "age": self._age(), **values}

    def set(self, name: str, value: Any) -> Status:
        """Set an ion parameter, in SI units. Hidden offsets and drift still add to it."""
        changed = self._sheet.replace(**{**self._changes, name: value})
        hidden.actual(changed, self._seed, self._age())  # The truth must be within bounds too.
        self._changes[name] = getattr(changed, name)
        return self.status()

    def shift(self, name: str, amount: float) -> Status:
        """Add to an ion parameter, in SI units: shift("axial_frequency", 2e3)."""
        numbers = [key for key in PARAMETERS if isinstance(getattr(self._sheet, key), float)]
        if name not in numbers:
            raise unknown("numeric ion parameter", name, numbers)
        amount = check_number(f"the shift of {name}", amount, -1e10, 1e10)
        return self.set(name, self._changes.get(name, getattr(self._sheet, name)) + amount)

    def lose(self, recoverable: bool = False) -> Status:
        """Empty the trap or, if `recoverable`, heat the ion until far-detuned light catches it."""
        self._presence = HOT if recoverable else LOST
        return self.status()

    def load(self) -> Status:
        """Put a Doppler-cooled ion in the trap."""
        self._presence = PRESENT
        return self.status()

    def drift(self, seconds: float) -> Status:
        """Let the apparatus drift at once as it would in that time."""
        self._birth -= check_number("seconds", seconds, 0, _LONGEST_SKIP)
        return self.status()

    def exchange(self, age: float, was: str, now: str) -> Status:
        """Take a run's age and what it did to the ion's presence, and return the state for it."""
        # An emulated timeline may run faster than the clock.
        self._birth = min(self._birth, self._clock() - age)
        if self._presence == was:
            self._presence = now
        state = {"presence": self._presence, "age": self._age(), "changes": self._changes}
        return {"apparatus": self._apparatus, **state}


def main(argv: list[str] | None = None) -> None:
    """Serve until interrupted."""
    parser = argparse.ArgumentParser(prog="aqctl_modcool_ion", description=__doc__)
    parser.add_argument(
        "--device-db", type=Path, default=Path("device_db.py"), help="default: %(default)s"
    )
    path = parser.parse_args(argv).device_db
    try:
        emulation = emulation_of(load_device_db(path))
        if not (port := emulation.get("controller_port")):
            raise InputError(
                f"{path} must be emulated and name a port: set its CORE_ADDRESS to None and its "
                "ION_CONTROLLER_PORT to a free port such as 3290"
            )
        from sipyco.pc_rpc import simple_server_loop

        simple_server_loop({TARGET: IonController(emulation)}, HOST, port)
    except (InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    except ModuleNotFoundError as error:
        parser.exit(2, f"{parser.prog}: {error}; run this in the ARTIQ environment\n")


if __name__ == "__main__":
    main()
