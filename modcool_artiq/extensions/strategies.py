"""Add a cooling strategy of your own. docs/strategies.md has an example.

Decorate a function with `register_strategy(name)`. It is given a `CoolingTask`, and returns a list
of `ModularRound`, `SidebandPulse` or `ContinuousStep` for one mode.
"""

# Importing from here, and not from the registry, puts the package's own strategies first.
from modcool_artiq.calibration.planning.strategies import CoolingTask, register_strategy
from modcool_artiq.model.rounds import ContinuousStep, ModularRound, SidebandPulse

__all__ = ["ContinuousStep", "CoolingTask", "ModularRound", "SidebandPulse", "register_strategy"]
