"""Comparing the cooled ion with the planner's forecast, and finding the cause if it is warmer.

P(0) is the population of the motional ground state. A hot tail is a small share of shots that end
at high n. A `lead` is the part of a shot that prepares and cools the ion, and the probe is the
sideband pulse that then measures it. `session.aside()` gives access to the apparatus for a check's
own scans. A fit's `intervals` are (lower, upper) limits. A `misfit` is a fit whose only fault is
that its curve misses the data.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.expectation import Outcome
from modcool_artiq.experiments.checks.following import advice
from modcool_artiq.experiments.planned import PlannedCooling
from modcool_artiq.experiments.sideband_pairs import PulseLengths, Waits, probe_pi_time

# The forecast is a model, and the calibration has its errors. So n̄ may be as high as
# _ALLOWED_FACTOR × forecast + _ALLOWED_QUANTA.
_ALLOWED_FACTOR = 1.5
_ALLOWED_QUANTA = 0.03
# A hot tail makes a thermal fit at most this many times warmer than P(0) alone would suggest.
_MOST_FROM_TAIL = 2.0
# The sidebands' ratio can tell no n̄ much above this with the few shots of a check.
_WARMEST = 1.0
# The size of the scans that measure another mode, and the shots at each wait of the heating check.
_POINTS = 2
_SHOTS = 150
_HEATING_SHOTS = 250
# The waits of the heating check, in π pulses of the probe, and the longest in seconds.
_WAITS = np.array([0, 1, 3, 10])
_LONGEST_WAIT = 20e-3
# A P(0) of zero is taken to be this, which keeps its n̄ finite.
_LEAST_GROUND = 1e-9
# A rate counts as changed if even its lower limit is this many times the stored one.
_MORE_HEATING = 1.3


def nbar_of(ground: float) -> float:
    """Return the n̄ of the thermal state whose P(0) is `ground`, from P(0) = 1/(n̄ + 1).

    Unlike the true mean, this n̄ is hardly raised by a hot tail.
    """
    return 1 / max(ground, _LEAST_GROUND) - 1


def thermal_forecast(expected: Outcome) -> float:
    """Return the most that a thermal fit should find in the forecast state.

    A few very hot ions may make up most of the mean, but a thermal fit hardly sees them.
    """
    cold_part = nbar_of(expected.ground)
    return float(np.clip(expected.nbar, cold_part, _MOST_FROM_TAIL * cold_part))


class ForecastCheck:
    """Holds what a run has measured against what was forecast for its `cooling`.

    A contradiction casts doubt on the calibration values named in `suspects`. If the check
    `may_measure`, it takes scans of its own to see whether more heating is the cause.
    """

    def __init__(self, cooling: PlannedCooling, suspects: Iterable[str], may_measure: bool) -> None:
        self._cooling, self._suspects, self._may_measure = cooling, list(suspects), may_measure

    def compare_ground(self, highest: float) -> None:
        """Judge the measured mode by the upper limit of its P(0)."""
        self._explain(self._cooling, nbar_of(highest), nbar_of(self._cooling.expected().ground))

    def compare_fit(self, fit: Fit) -> None:
        """Judge the measured mode by a thermal fit, unless that failed by more than a misfit."""
        if fit.ok or fit.misfit:
            forecast = thermal_forecast(self._cooling.expected())
            self._explain(self._cooling, fit.intervals["nbar"][0], forecast)

    def compare_start_of(self, line: Fit) -> None:
        """Judge the measured mode by the intercept of a fitted line of n̄ against waiting time.

        The forecast assumes the stored heating rate, and more heating would leave a warmer ion. So
        nothing is judged if the fitted rate is well above the stored one. Otherwise the forecast is
        raised by the heating during half a π pulse of the probe.
        """
        stored = self._cooling.session.mode.heating_rate
        rate = line.values["heating_rate"]
        if rate < _MORE_HEATING * stored:
            pi_time = probe_pi_time(self._cooling.lead())
            forecast = thermal_forecast(self._cooling.expected()) + max(rate, 0) * pi_time / 2
            self._judge(self._cooling, line.intervals["nbar"][0], forecast)

    def check_mode(self, mode: str) -> Fit:
        """Measure another mode that the schedule cools, and judge it."""
        session = self._cooling.session.aside(mode)
        cooling = replace(self._cooling, session=session)
        pairs = PulseLengths(session, cooling.lead, _POINTS, _SHOTS)
        for scan in pairs.scans:
            scan.name += f"_{mode}"
        session.acquire(*pairs.scans)
        fit, forecast = pairs.fit(), thermal_forecast(cooling.expected())
        if fit.ok or fit.misfit:
            self._explain(cooling, fit.intervals["nbar"][0], forecast)
        elif forecast < _WARMEST:
            cause = f"the {mode} mode should end at n̄ = {forecast:.2g}, but {fit.reason}"
            session.checks.fail(f"{cause}. {advice(mode)}", self._suspects)
        return fit

    def _explain(self, cooling: PlannedCooling, lowest: float, forecast: float) -> None:
        """Blame the heating for a warm ion if a measurement bears that out, or else judge it.

        `lowest` is the lower limit of the measured n̄, and `forecast` is the n̄ that was expected.
        """
        cause = ""
        if self._may_measure and forecast < lowest < _WARMEST:
            cause = _more_heating(cooling)
        if cause:
            cooling.session.checks.fail(cause)
        else:
            self._judge(cooling, lowest, forecast)

    def _judge(self, cooling: PlannedCooling, lowest: float, forecast: float) -> None:
        """Object if even the `lowest` n̄ that the counts allow is far above the forecast."""
        if not lowest > _ALLOWED_FACTOR * forecast + _ALLOWED_QUANTA:
            return
        checks, mode = cooling.session.checks, cooling.session.mode_name
        text = f"the {mode} mode ends at n̄ ≥ {lowest:.2g}, where the forecast is {forecast:.2g}"
        if cooling.expectation.warnings:
            excuse = "the planner has warned that it may be wrong"
            checks.warn(mode, f"{text}; {excuse}", self._suspects)
        else:
            remedy = f"{advice(mode)}, and check any initial_nbar or override that you gave"
            checks.fail(f"{text}. {remedy}", self._suspects)


def _more_heating(cooling: PlannedCooling) -> str:
    """Measure the heating roughly, and describe it if it exceeds the stored rate. Else return "".

    Heating warms the ion during the probe too, which no fit can then allow for.
    """
    session = cooling.session.aside()
    pi_time = probe_pi_time(cooling.lead())
    times = _WAITS * min(pi_time, _LONGEST_WAIT / _WAITS[-1])
    waits = Waits(session, cooling.lead, times, _HEATING_SHOTS)
    for scan in waits.scans:
        scan.name += "_heating"
    session.acquire(*waits.scans)
    before, *later = waits.temperatures()
    if not before.ok:
        return ""
    stored = session.mode.heating_rate
    for wait, after in zip(times[1:], later, strict=True):
        if not after.ok:
            continue
        least_rise = after.intervals["nbar"][0] - before.intervals["nbar"][1]
        if least_rise > _MORE_HEATING * stored * wait:
            rate = (after.values["nbar"] - before.values["nbar"]) / wait
            rough = float(f"{rate:.1g}")
            mode = session.mode_name
            return (
                f"the {mode} mode's heating rate is about {rough:g} quanta a second, and "
                f"not the stored {stored:.3g}. Run HeatingRate with mode={mode}"
            )
    return ""
