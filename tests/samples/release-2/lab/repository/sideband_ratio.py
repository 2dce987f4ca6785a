"""Cool, and measure n̄ from the red and the blue sideband."""

from modcool_artiq import experiments


class SidebandRatio(experiments.SidebandRatio):
    pass
