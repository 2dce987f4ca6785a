"""The emulated ion: light in, photons out.

It uses only `files` and the loose modules, so it cannot see a calibration.
"""
