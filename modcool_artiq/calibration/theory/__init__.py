"""The paper's formulas, and the exact evolution of an ideal ion.

It uses schedules, and no planner.
"""
