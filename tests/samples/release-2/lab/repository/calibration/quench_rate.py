"""Measure the rate and the shift of weak 854 nm light, for continuous cooling."""

from modcool_artiq import experiments


class QuenchRate(experiments.QuenchRate):
    pass
