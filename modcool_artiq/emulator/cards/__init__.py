"""The emulated cards: what is plugged in where, the words that they take, and their registers.

This package uses `wiring`, which says which channel drives which beam, and knows nothing of light.
"""
