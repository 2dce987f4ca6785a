"""Cool the ion, and measure n̄ after each round."""

from modcool_artiq import experiments


class ModularCooling(experiments.ModularCooling):
    pass
