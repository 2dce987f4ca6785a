"""The quantum evolution of a batch of trajectories under pulses, repumps and noise.

It uses the ion's parameters and its light.
"""
