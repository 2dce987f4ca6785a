"""Cooling on red sidebands, in pulses or continuously: models of it, and the quickest descent."""
