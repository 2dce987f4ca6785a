"""The emulated core device: its clock, its RTIO queues and its inputs. Begin with `crate.py`.

This package uses `optics`, `cards` and `ion`.
"""
