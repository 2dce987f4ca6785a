"""The dashboard's applets, each a module to run.

It uses `analysis` and the names of the live datasets.
"""
