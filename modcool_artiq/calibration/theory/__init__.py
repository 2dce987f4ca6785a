"""The formulas of de Neeve et al., and exact calculations of what rounds do to the motion.

Position is q = (a + a†)/2 and momentum is p = (a − a†)/2i, so the ground state has the variance ¼
in each. Nothing here plans a schedule.
"""
