"""The quantum evolution of many trajectories under pulses, repumps and noise.

A *trajectory* is the wavefunction of one shot, with random jumps. An `Ensemble` holds many of them,
and `evolution.evolve` takes it through a shot's operations. The spin state |+Z⟩ is in S1/2 and
glows, and |−Z⟩ is in D5/2 and is dark.
"""
