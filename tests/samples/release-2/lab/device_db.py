"""A Kasli with one DIO card and two Urukuls, wired for modular-variable cooling of ⁴⁰Ca⁺.

The crate is emulated until CORE_ADDRESS is set. Before you set it, replace the hardware part
with your own crate's device database, and describe your beams in the "modcool" entry. Then
`modcool check device_db.py` tells what is still missing.
"""

from modcool_artiq.emulator import emulate

CORE_ADDRESS = None  # Your core device's host name or IP address.
EMULATED_ION = "paper"  # "ideal", "nonlinear", "paper", "lab", or a TOML file's path from here.
ION_CONTROLLER_PORT = None  # Such as 3290, to let aqctl_modcool_ion hold the emulated ion.


def local(module, kind, **arguments):
    module = module if "." in module else f"artiq.coredevice.{module}"
    return {"type": "local", "module": module, "class": kind, "arguments": arguments}


# The hardware.
device_db = {
    "core": local("core", "Core", host=CORE_ADDRESS, ref_period=1e-9, target="rv32g"),
    "core_dma": local("dma", "CoreDMA"),
    "core_cache": local("cache", "CoreCache"),
}
for n in range(8):
    device_db[f"ttl{n}"] = local("ttl", "TTLInOut" if n < 4 else "TTLOut", channel=n)
for n in range(4):
    device_db[f"ttl{n}_counter"] = local("edge_counter", "EdgeCounter", channel=8 + n)
for card, first in (("urukul0", 12), ("urukul1", 19)):
    device_db[f"spi_{card}"] = local("spi2", "SPIMaster", channel=first)
    device_db[f"ttl_{card}_sync"] = local("ttl", "TTLClockGen", channel=first + 1, acc_width=4)
    device_db[f"ttl_{card}_io_update"] = local("ttl", "TTLOut", channel=first + 2)
    device_db[f"{card}_cpld"] = local(
        "urukul",
        "CPLD",
        spi_device=f"spi_{card}",
        sync_device=f"ttl_{card}_sync",
        io_update_device=f"ttl_{card}_io_update",
        refclk=125e6,
        clk_sel=2,
    )
    for n in range(4):
        device_db[f"ttl_{card}_sw{n}"] = local("ttl", "TTLOut", channel=first + 3 + n)
        device_db[f"{card}_ch{n}"] = local(
            "ad9910",
            "AD9910",
            pll_n=32,
            chip_select=4 + n,
            cpld_device=f"{card}_cpld",
            sw_device=f"ttl_{card}_sw{n}",
            sync_delay_seed=15,  # These two differ from chip to chip; artiq_sinara_tester
            io_update_delay=0,  # measures them.
        )

# The beams. Frequencies are RF in Hz, amplitudes of DDS full scale, attenuations in dB.
tone = {"frequency": 80e6, "amplitude": 0.35, "max_amplitude": 0.45, "attenuation": 6.0}
steady = {"amplitude": 0.5, "attenuation": 10.0}
device_db["modcool"] = local(
    "modcool_artiq.hardware",
    "Apparatus",
    beams={
        "red": {"device": "urukul0_ch0", **tone},
        "blue": {"device": "urukul0_ch1", **tone},
        "common": {"device": "urukul0_ch2", "frequency": 200e6, "passes": 2, **steady},
        "doppler": {"device": "urukul1_ch0", "frequency": 200e6, "passes": 2, **steady},
        "pump": {"device": "urukul1_ch1", "frequency": 220e6, **steady},
        "repump_866": {"device": "urukul1_ch2", "frequency": 80e6, **steady},
        "repump_854": {"device": "urukul1_ch3", "frequency": 80e6, **steady},
    },
    pmt="ttl0_counter",
    trigger="ttl1",
    # Rough values to start from; stored calibrations take their place.
    calibration={"axial_frequency": 1.7e6, "rabi_frequency": 300e3, "eta": 0.05},
)

if CORE_ADDRESS is None:
    device_db = emulate(device_db, EMULATED_ION, controller_port=ION_CONTROLLER_PORT)
