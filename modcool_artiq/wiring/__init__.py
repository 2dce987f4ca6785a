"""Which channel drives which beam: the `modcool` entry, ARTIQ's entries, and their survey.

The wiring is what the `modcool` entry of the device database says. Its survey looks up and checks
each device that it names. This package uses `calibration` for the starting values, and touches no
device.
"""
