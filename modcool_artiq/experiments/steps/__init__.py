"""The calibration steps, the method that orders them, and their experiments.

It uses the scan loop and the other experiments.
"""
