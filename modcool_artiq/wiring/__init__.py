"""Which channel drives which beam: the `modcool` entry, ARTIQ's entries, and their survey.

It uses `calibration` for the starting values, and touches no device.
"""
