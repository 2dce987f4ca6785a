"""What the lab has measured of its ion, and the cooling schedules that are planned from that.

`theory` holds the paper's formulas, `planning` the strategies and their forecasts, and `store` the
measured values. Nothing here knows of any hardware.
"""
