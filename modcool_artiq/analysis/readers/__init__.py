"""Scans from our own results, and from a lab's tables and datasets.

It uses `files`, and no plot.
"""
