"""Hold the emulated ion's hidden state from run to run under artiq_master.

Start this in the lab folder. It takes the ion, the seed and the port from device_db.py, and
listens on 127.0.0.1 only.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.ion import hidden
from modcool_artiq.emulator.ion.parameters import PARAMETERS
from modcool_artiq.emulator.link import HOST, TARGET, Presence, SharedState, fingerprint
from modcool_artiq.emulator.settings import Emulation, nominal_ion
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import MODE_NAMES
from modcool_artiq.wiring.database_file import load_device_db

# These limits on `drift` and `shift` only keep out absurd requests. The first is about three years,
# in seconds.
_LONGEST_DRIFT = 1e8
_LARGEST_SHIFT = 1e10
# The ion parameters that `status` always shows.
_SHOWN = (
    *(names_of(mode).frequency for mode in MODE_NAMES),
    "carrier_frequency",
    "rabi_frequency",
    "tone_balance",
    "bright_rate",
    "repump_rate",
    "quench_shift",
)
# Every command returns this. A return annotation of None would keep sipyco from listing it.
Status = dict[str, object]


# The nominal ion has the parameters that the device database gives. The true ion, from
# `hidden.actual`, adds random offsets that the lab is not told, and a drift that depends on the
# apparatus's age in seconds. The presence says whether the ion is trapped, too hot to glow, or
# lost.
class IonController:
    """The emulated ion. Changes reach a running experiment at its next block of shots."""

    def __init__(self, emulation: Emulation, clock: Callable[[], float] = time.monotonic) -> None:
        self._nominal = nominal_ion(emulation)
        self._seed = emulation["seed"]
        self._apparatus = fingerprint(self._nominal, self._seed)
        self._clock = clock
        self._birth = clock()  # The clock's reading at which the apparatus's age is zero.
        self._changes: dict[str, object] = {}
        self._presence = Presence.PRESENT

    def _age(self) -> float:
        return self._clock() - self._birth

    def ping(self) -> bool:
        """Return True, to show that the controller is running."""
        return True

    def status(self) -> Status:
        """Return the ion's presence, its age in seconds, and its true values with their drift."""
        true = hidden.actual(self._nominal.replace(**self._changes), self._seed, self._age())
        values = {name: getattr(true, name) for name in (*_SHOWN, *self._changes)}
        return {"presence": self._presence.value, "age": self._age(), **values}

    def set(self, name: str, value: object) -> Status:
        """Set an ion parameter, in SI units. Hidden offsets and drift still add to it."""
        changed = self._nominal.replace(**{**self._changes, name: value})
        hidden.actual(changed, self._seed, self._age())  # The truth must be within bounds too.
        self._changes[name] = getattr(changed, name)
        return self.status()

    def shift(self, name: str, amount: float) -> Status:
        """Add to an ion parameter, in SI units: shift("axial_frequency", 2e3)."""
        numeric = [key for key in PARAMETERS if isinstance(getattr(self._nominal, key), float)]
        if name not in numeric:
            raise unknown("numeric ion parameter", name, numeric)
        amount = check_number(f"the shift of {name}", amount, -_LARGEST_SHIFT, _LARGEST_SHIFT)
        current = cast(float, self._changes.get(name, getattr(self._nominal, name)))
        return self.set(name, current + amount)

    def lose(self, recoverable: bool = False) -> Status:
        """Empty the trap or, if `recoverable`, heat the ion until far-detuned light catches it."""
        self._presence = Presence.HOT if recoverable else Presence.LOST
        return self.status()

    def load(self) -> Status:
        """Put a Doppler-cooled ion in the trap."""
        self._presence = Presence.PRESENT
        return self.status()

    def drift(self, seconds: float) -> Status:
        """Let the apparatus drift at once as it would in that time."""
        self._birth -= check_number("seconds", seconds, 0, _LONGEST_DRIFT)
        return self.status()

    def exchange(self, age: float, was: str, now: str) -> SharedState:
        """Take a run's report, and return the state that its ion should have. Runs call this.

        `age` is the run's age of the apparatus, in seconds. `was` is the presence that the run
        last heard of, and `now` the one that its ion has now.
        """
        # An emulated timeline may run faster than the clock.
        self._birth = min(self._birth, self._clock() - age)
        # If the user has changed the presence meanwhile, that change wins.
        if self._presence is Presence(was):
            self._presence = Presence(now)
        return SharedState(
            apparatus=self._apparatus,
            presence=self._presence.value,
            age=self._age(),
            changes=self._changes,
        )


def main(argv: list[str] | None = None) -> None:
    """Run the command `aqctl_modcool_ion`, which serves the ion until it is interrupted."""
    parser = argparse.ArgumentParser(prog="aqctl_modcool_ion", description=__doc__)
    parser.add_argument(
        "--device-db", type=Path, default=Path("device_db.py"), help="default: %(default)s"
    )
    path = parser.parse_args(argv).device_db
    try:
        emulation = emulation_of(load_device_db(path))
        port = emulation.get("controller_port")
        if not port:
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
