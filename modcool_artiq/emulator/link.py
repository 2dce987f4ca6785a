"""A run's connection to aqctl_modcool_ion, which keeps its ion in step with the controller's.

Under a master, each run is a process of its own with its own copy of the ion. The controller, in
`controller.py`, holds what must last from one run to the next.

What lasts is the ion's presence, the parameters that the user has changed, and the apparatus's age,
which is the time in seconds for which it has drifted. The nominal parameters are those of the
device database, before any change, hidden offset or drift.
"""

import enum
import hashlib
from typing import Protocol, TypedDict

from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.errors import ApparatusError

# Where the controller listens, and the name under which it serves the ion.
HOST = "127.0.0.1"
TARGET = "ion"
# The seconds after which a controller that does not answer is taken to have stopped.
_TIMEOUT = 30.0


class Presence(enum.Enum):
    """Whether the trap holds an ion. A member's text, not the member, goes over the network."""

    PRESENT = "present"
    HOT = "hot"  # It is dark, but far-detuned light can catch it again.
    LOST = "lost"


class SharedState(TypedDict):
    """What the controller tells a run."""

    apparatus: str  # The fingerprint of its ion and seed.
    presence: str
    age: float  # In seconds.
    changes: dict[str, object]  # The ion parameters that the user has set.


class _ControllerClient(Protocol):
    def exchange(self, age: float, was: str, now: str) -> SharedState: ...


def fingerprint(nominal: IonParameters, seed: int) -> str:
    """Return a hash of an ion and a seed, to check that a run and the controller have the same."""
    return hashlib.sha256(repr((nominal, seed)).encode()).hexdigest()


def connect(port: int) -> _ControllerClient:
    """Return a client of the controller on this port."""
    from sipyco.pc_rpc import Client

    return Client(HOST, port, TARGET, timeout=_TIMEOUT)


class Link:
    """Connects only at the first kernel, so that a run which waits holds no stale state."""

    def __init__(self, crate: Crate, port: int) -> None:
        self._crate = crate
        self._port = port
        self._nominal = crate.ion.nominal
        self._apparatus = fingerprint(self._nominal, crate.ion.seed)
        self._controller: _ControllerClient | None = None
        # What the controller said the last time.
        self._presence = Presence.PRESENT
        self._changes: dict[str, object] = {}

    def sync(self) -> None:
        """Tell the controller what the light did to the ion, and take over what the user did."""
        crate = self._crate
        ion = crate.ion
        own_presence = self._own_presence()
        state = self._exchange(own_presence)
        self._presence = Presence(state["presence"])
        if self._presence is not own_presence:
            if self._presence is Presence.PRESENT:
                ion.load()
            else:
                ion.lose(recoverable=self._presence is Presence.HOT)
        if state["changes"] != self._changes:
            self._changes = dict(state["changes"])
            ion.change(**vars(self._nominal.replace(**self._changes)))
        crate.age = max(state["age"], crate.age)
        ion.drift_to(crate.age)

    def _own_presence(self) -> Presence:
        """Return the presence of this run's ion. Light can heat it, but never empties the trap."""
        if self._crate.ion.present:
            return Presence.PRESENT
        if self._presence is Presence.LOST:
            return Presence.LOST
        return Presence.HOT

    def _exchange(self, own_presence: Presence) -> SharedState:
        """Report to the controller, and return its state. Raise ApparatusError if that fails."""
        try:
            if self._controller is None:
                self._controller = connect(self._port)
            state = self._controller.exchange(
                self._crate.age, self._presence.value, own_presence.value
            )
        # The last two are what sipyco's decoder raises for a reply that is cut short.
        except (OSError, ValueError, SyntaxError) as error:
            self._controller = None
            raise ApparatusError(
                f"aqctl_modcool_ion does not answer on port {self._port} ({error}): start it in "
                "the lab folder, or set ION_CONTROLLER_PORT to None in device_db.py"
            ) from None
        if state["apparatus"] != self._apparatus:
            raise ApparatusError(
                "aqctl_modcool_ion holds another ion or seed than the master's device database: "
                "restart it, and rescan the device database"
            )
        return state
