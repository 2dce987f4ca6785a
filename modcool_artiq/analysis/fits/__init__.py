"""The models, and the likelihood by which they are fitted to counts.

It uses no reader and no plot.
"""
