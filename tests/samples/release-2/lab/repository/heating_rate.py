"""Cool, wait, and measure the quanta that the trap adds each second."""

from modcool_artiq import experiments


class HeatingRate(experiments.HeatingRate):
    pass
