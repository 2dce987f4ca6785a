"""ARTIQ's unit constants, in SI."""

ps, ns, us, ms, s = 1e-12, 1e-9, 1e-6, 1e-3, 1.0
mHz, Hz, kHz, MHz, GHz = 1e-3, 1.0, 1e3, 1e6, 1e9
dB = 1.0
uV, mV, V, kV = 1e-6, 1e-3, 1.0, 1e3
uA, mA, A = 1e-6, 1e-3, 1.0
nW, uW, mW, W = 1e-9, 1e-6, 1e-3, 1.0
