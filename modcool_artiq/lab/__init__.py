"""A laboratory without a master: its folder, scheduler and managers, and ways to look inside.

It uses the emulator, the experiments and all that lies below.
"""
