"""Build the crate and the ion that an emulated device database describes."""

from collections.abc import Mapping
from typing import Any

from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.topology import Topology
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.wiring import parse_wiring, resolve


def assemble(device_db: Mapping[str, Any], age: float = 0.0, run: int = 0) -> Crate:
    """Return a new crate with its ion, in an apparatus that is `age` seconds old.

    Each `run` number gives the same apparatus other random shots.
    """
    emulation = resolve(device_db, "core")[1]["arguments"]["emulation"]
    seed = emulation["seed"]
    topology = Topology(device_db, parse_wiring(emulation["optics"]), seed)
    ion = Ion(IonParameters().replace(**emulation["ion"]), seed, topology.ref_period, age, run)
    return Crate(topology, ion, age=age)
