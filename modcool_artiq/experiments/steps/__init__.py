"""The calibration steps, and the experiments that run them.

`step` says what a step is, and `graph` lists the steps and what each needs. `measuring` takes a
step's data, and `judging` decides whether to store the result. `maintenance` does that for all
steps in turn. The steps themselves are in `spin`, `flops`, `decays`, `stark`, `sidebands` and
`motion`. The experiments are in `single`, `automatic`, `rollback` and `scales`.

A step is one calibration measurement, such as that of the carrier's frequency.
"""
