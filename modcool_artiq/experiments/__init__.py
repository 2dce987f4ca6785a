"""The experiments. A repository file makes one visible by subclassing it."""

from modcool_artiq.experiments.cooling import ModularCooling, Thermometry

__all__ = ["ModularCooling", "Thermometry"]
