"""The emulated ion: light goes in, and photons come out.

`parameters` describes an ion, and `ion` follows one from shot to shot. `light_reader` turns the
light of a shot into operations, `dynamics` evolves the ion through them, and `shots` draws the
outcome. Nothing here may import a calibration or the description of a cooling round. So the ion
responds to the light alone, and cannot see what the experiment meant it to do.
"""
