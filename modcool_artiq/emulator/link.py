"""A run's connection to aqctl_modcool_ion, which keeps its ion in step with the controller's."""

import hashlib
from typing import Any

from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.errors import ApparatusError

HOST, TARGET = "127.0.0.1", "ion"
PRESENT, HOT, LOST = "present", "hot", "lost"
_TIMEOUT = 30.0


def fingerprint(sheet: IonParameters, seed: int) -> str:
    """Return a text that differs between apparatuses."""
    return hashlib.sha256(repr((sheet, seed)).encode()).hexdigest()


def connect(port: int) -> Any:
    """Return a client of the controller."""
    from sipyco.pc_rpc import Client

    return Client(HOST, port, TARGET, timeout=_TIMEOUT)


class Link:
    """Connects at the first kernel, so that a waiting run holds no stale state."""

    def __init__(self, crate: Crate, port: int) -> None:
        self._crate, self._port = crate, port
        self._sheet = crate.ion.nominal
        self._apparatus = fingerprint(self._sheet, crate.ion.seed)
        self._controller: Any = None
        self._presence = PRESENT
        self._changes: dict[str, Any] = {}

    def sync(self) -> None:
        """Tell the controller what the light did to the ion, and take over what the user did."""
        crate, ion, was = self._crate, self._crate.ion, self._presence
        # Light can heat the ion or bring it back, but never empties the trap.
        now = PRESENT if ion.present else HOT if was == PRESENT else was
        try:
            self._controller = self._controller or connect(self._port)
            state = self._controller.exchange(crate.age, was, now)
        except (OSError, ValueError, SyntaxError) as error:  # PYON's, for a reply cut short.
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
        self._presence = state["presence"]
        if self._presence == PRESENT != now:
            ion.load()
        elif self._presence != now:
            ion.lose(recoverable=self._presence == HOT)
        if state["changes"] != self._changes:
            self._changes = dict(state["changes"])
            ion.change(**vars(self._sheet.replace(**self._changes)))
        crate.age = max(state["age"], crate.age)
        ion.grow_to(crate.age)
