"""The back end for a Sinara crate: from a pulse list to timed DDS words and switch edges.

It runs on the host alone. The kernels that play its programs are in `hardware`.
"""
