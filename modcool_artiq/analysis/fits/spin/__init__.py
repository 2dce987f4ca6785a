"""Fits of what the spin alone does: flops, lines, decays and count histograms.

It uses the likelihood beside it, and no reader or plot.
"""
