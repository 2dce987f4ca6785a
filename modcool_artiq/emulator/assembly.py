"""Build the crate and the ion that an emulated device database describes."""

import logging
from collections.abc import Mapping
from typing import Any

from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.lanes import DEFAULT_LANES, Lanes
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.link import Link
from modcool_artiq.wiring.entry import parse_wiring, resolve

logger = logging.getLogger(__name__)


def emulation_of(device_db: Mapping[str, Any]) -> dict[str, Any]:
    """Return what `emulate` has noted in a device database, which for hardware is nothing."""
    return resolve(device_db, "core")[1].get("arguments", {}).get("emulation", {})


def assemble(device_db: Mapping[str, Any], age: float = 0.0, run: int = 0) -> Crate:
    """Return a new crate with its ion, in an apparatus that is `age` seconds old.

    Each `run` number gives the same apparatus other random shots.
    """
    emulation = emulation_of(device_db)
    if warning := emulation.get("ion_warning"):
        logger.warning("%s", warning)
    seed = emulation["seed"]
    optics = emulation["optics"]
    topology = Topology(device_db, optics and parse_wiring(optics), seed)
    ion = Ion(IonParameters().replace(**emulation["ion"]), seed, topology.ref_period, age, run)
    lanes = Lanes(
        emulation.get("sed_lanes", DEFAULT_LANES), emulation.get("sed_spread_enable", False)
    )
    crate = Crate(topology, ion, age=age, lanes=lanes)
    if port := emulation.get("controller_port"):
        crate.sync = Link(crate, port).sync
    return crate


def crate_for(dmgr: Any) -> Crate:
    """Return the crate that a `Lab`'s device manager holds, or else a new one for this run."""
    return getattr(dmgr, "crate", None) or assemble(
        dmgr.get_device_db(), run=dmgr.get("scheduler").rid
    )
