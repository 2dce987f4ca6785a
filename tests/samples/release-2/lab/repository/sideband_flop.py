"""Cool, flop on a sideband, and fit the Fock populations and the hot tail."""

from modcool_artiq import experiments


class SidebandFlop(experiments.SidebandFlop):
    pass
