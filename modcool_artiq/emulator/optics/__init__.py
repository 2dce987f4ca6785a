"""From RTIO events, through the cards and the AOMs, to light at the ion.

`bench` holds the queued events. `player` writes them into the cards' registers, `beams` reads each
beam's light from those, and `beam_paths` delays it on its way to the ion. `effects` remembers the
result, because most shots repeat an earlier one. Times named `_mu` are in machine units.

The *cards* are the Urukul DDS cards, which make the RF for the AOMs.
"""
