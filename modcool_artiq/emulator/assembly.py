"""Build the crate and the ion that an emulated device database describes."""

import logging

from modcool_artiq.emulator.cards.topology import DeviceDb, Topology
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.lanes import DEFAULT_LANES, Lanes
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.link import Link
from modcool_artiq.emulator.settings import DeviceSource, Emulation, nominal_ion
from modcool_artiq.wiring.entry import parse_wiring, resolve

logger = logging.getLogger(__name__)


def emulation_of(device_db: DeviceDb) -> Emulation:
    """Return what `emulate` has noted in a device database, which for hardware is nothing."""
    _, core = resolve(device_db, "core")
    return core.get("arguments", {}).get("emulation", {})


def assemble(device_db: DeviceDb, age: float = 0.0, run: int = 0) -> Crate:
    """Return a new crate with its ion, in an apparatus that is `age` seconds old.

    The age sets how far the ion's parameters have drifted. `run` seeds the randomness of the shots,
    so that two runs on the same apparatus get different counts.
    """
    emulation = emulation_of(device_db)
    if emulation.get("ion_warning"):
        logger.warning("%s", emulation["ion_warning"])
    seed = emulation["seed"]
    optics = emulation["optics"]
    wiring = parse_wiring(optics) if optics else None
    topology = Topology(device_db, wiring, seed)
    ion = Ion(nominal_ion(emulation), seed, topology.ref_period, age, run)
    lanes = Lanes(
        count=emulation.get("sed_lanes", DEFAULT_LANES),
        spreading=emulation.get("sed_spread_enable", False),
    )
    crate = Crate(topology, ion, age=age, lanes=lanes)
    port = emulation.get("controller_port")
    if port:
        crate.sync = Link(crate, port).sync
    return crate


def crate_for(dmgr: DeviceSource) -> Crate:
    """Return the crate that a `Lab`'s device manager holds, or else a new one for this run."""
    crate = getattr(dmgr, "crate", None)
    if crate is not None:
        return crate
    return assemble(dmgr.get_device_db(), run=dmgr.get("scheduler").rid)
