"""The unit constants that experiments use, in SI."""

ns, us, ms, s = 1e-9, 1e-6, 1e-3, 1.0
Hz, kHz, MHz = 1.0, 1e3, 1e6
dB = 1.0
