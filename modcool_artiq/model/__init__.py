"""Plain data that describe the ion and its cooling: modes, calibration values, rounds and timing.

Nothing here knows of ARTIQ, of a device, or of how a value was measured.
"""
