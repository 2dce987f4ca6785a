"""Measure the spin's dephasing rate, for planning."""

from modcool_artiq import experiments


class SpinCoherence(experiments.SpinCoherence):
    pass
