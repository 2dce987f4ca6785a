"""The emulated cards: what is plugged in where, their protocol and their registers.

It uses `wiring`, and knows of no light.
"""
