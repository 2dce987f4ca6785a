"""From counts to values and plots.

`fits` has the models and the statistics, and `readers` finds the data in a file. `fit_kinds` joins
the two for `modcool fit`. It uses `calibration` and what lies below, and neither ARTIQ nor the
emulator.
"""
