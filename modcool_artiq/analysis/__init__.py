"""From counts to values and plots.

It uses `pulses` and what lies below, and neither ARTIQ nor the emulator.
"""
