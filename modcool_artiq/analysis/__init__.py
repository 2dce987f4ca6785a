"""Fits, readers and plots."""
