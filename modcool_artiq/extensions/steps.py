"""What a lab needs to add a calibration step of its own. docs/calibration.md has an example.

Import this module, and not the names in it. ARTIQ lists every experiment class that it finds in a
repository file, and would list `StepExperiment` too.

A step is one calibration measurement, such as that of the carrier's frequency. Autocalibrate runs
every step that is registered.
"""

from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted
from modcool_artiq.experiments.steps.graph import register_step
from modcool_artiq.experiments.steps.single import StepExperiment
from modcool_artiq.experiments.steps.spin import carrier_pulse
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.lab_values import declare_value

__all__ = [
    "CalibrationStep",
    "Estimate",
    "Refusal",
    "StepExperiment",
    "carrier_pulse",
    "declare_value",
    "fitted",
    "register_step",
]
