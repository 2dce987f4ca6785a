"""The dashboard's applets. Each is a module to run, with a function `draw` that makes its picture.

This package uses `analysis`, and the names of the datasets that runs broadcast.
"""
