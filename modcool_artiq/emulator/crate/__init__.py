"""The emulated core device: its clock, its RTIO queues and its inputs.

It uses `optics`, `cards` and `ion`.
"""
