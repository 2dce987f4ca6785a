"""A laboratory without a master: its folder, scheduler and managers, and ways to look inside.

`laboratory.Lab` puts these together. `values_in_force` tells which calibration a folder has.
This package uses the emulator, the experiments and all that lies below.
"""
