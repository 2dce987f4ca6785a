"""The emulated ion: light in, photons out."""
