"""ARTIQ's unit constants, in SI."""

ps, ns, us, ms, s = 1e-12, 1e-9, 1e-6, 1e-3, 1.0
mHz, Hz, kHz, MHz, GHz = 1e-3, 1.0, 1e3, 1e6, 1e9
dB = 1.0
uV, mV, V, kV = 1e-6, 1e-3, 1.0, 1e3
uA, mA, A = 1e-6, 1e-3, 1.0
nW, uW, mW, W = 1e-9, 1e-6, 1e-3, 1.0


def scale_of(unit: str) -> float:
    """Return the size in SI units of the unit with this name, or 1 if there is no name."""
    return globals()[unit] if unit else 1.0
