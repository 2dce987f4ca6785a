"""Check and recalibrate everything, once or again and again."""

from modcool_artiq import experiments


class Autocalibrate(experiments.Autocalibrate):
    pass
