"""Initialise the Urukul cards after power-up, unless a start-up kernel has done so."""

from modcool_artiq import experiments


class InitialiseCrate(experiments.InitialiseCrate):
    pass
