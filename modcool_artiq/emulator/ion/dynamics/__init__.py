"""The quantum evolution of many trajectories under pulses, repumps and noise.

A *trajectory* is the wavefunction of one shot, with random jumps. An `Ensemble` holds many of them,
and `evolution.evolve` takes it through a shot's operations. The spin state |+Z⟩ is in S1/2 and
glows, and |−Z⟩ is in D5/2 and is dark.

A *pulse* is 729 nm light alone, a *repump* is 854 nm or 397 nm σ+ light that returns the ion to
|+Z⟩, and a *quench* is both at once, as in continuous sideband cooling.
"""
