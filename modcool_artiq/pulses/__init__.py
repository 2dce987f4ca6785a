"""From a schedule's pulses to timed DDS words and switch edges.

It uses `wiring` and `calibration`, and runs on the host alone.
"""
