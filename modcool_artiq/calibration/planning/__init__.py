"""The strategies that plan a schedule, and the models by which they predict its effect.

It uses `theory`, schedules and calibration values.
"""
