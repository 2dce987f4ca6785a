"""Calibrations: the procedures, the method that orders them, and their experiments."""
