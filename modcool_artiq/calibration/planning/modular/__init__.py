"""Cooling by modular rounds: a quick model of it with gradients, and the rounds that are best."""
