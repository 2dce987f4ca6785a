"""Measure n̄ from the characteristic function."""

from modcool_artiq import experiments


class Thermometry(experiments.Thermometry):
    pass
