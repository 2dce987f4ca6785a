"""From RTIO events through the cards and the AOMs to light at the ion.

It uses `cards` and `ion`.
"""
