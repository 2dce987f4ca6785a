"""Each calibration on its own, the check of the plan, and rolling a value back."""

from modcool_artiq import experiments


class DetectionThreshold(experiments.DetectionThreshold):
    pass


class CarrierFrequency(experiments.CarrierFrequency):
    pass


class RabiFrequency(experiments.RabiFrequency):
    pass


class RepumpTime(experiments.RepumpTime):
    pass


class ToneBalance(experiments.ToneBalance):
    pass


class StarkShift(experiments.StarkShift):
    pass


class AxialFrequency(experiments.AxialFrequency):
    pass


class BeatPhase(experiments.BeatPhase):
    pass


class ForceStrength(experiments.ForceStrength):
    pass


class DopplerTemperature(experiments.DopplerTemperature):
    pass


class ScheduleScales(experiments.ScheduleScales):
    pass


class RollBack(experiments.RollBack):
    pass
