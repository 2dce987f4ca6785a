"""Fits of the motion: temperatures, populations, heating and the force.

It uses the likelihood beside it, and no reader or plot.
"""
