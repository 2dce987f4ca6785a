"""The strategies that plan a cooling schedule, and the models that forecast what it does.

Other packages need two functions. `strategies.plan` returns a schedule, and `expectation.expect`
forecasts its effect on a calibrated ion and on an ideal one.
"""
