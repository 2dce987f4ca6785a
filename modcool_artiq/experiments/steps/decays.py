"""The calibration steps for what ends a state of the spin: repumping, quenching and dephasing.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

|+Z⟩ is the bright S1/2 state in which shots begin. To shelve the ion is to put it in D5/2, where it
is dark; `carrier_pulse` does so with a π pulse. To quench is to shorten D5/2's lifetime with weak
854 nm light. A level is a beam's amplitude (not its intensity), where 1 is its normal setting. So a
quench's rate and light shift go as the level squared, and both are stored for level 1.
`coupling_spread` is η²(n̄ + ½), the relative spread of the Rabi frequency over a warm ion's Fock
states.
"""

import dataclasses
import functools
import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.spin.simple_curves import fit_coherence, fit_decay
from modcool_artiq.analysis.scan import Points, Purpose
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted
from modcool_artiq.experiments.steps.flops import RabiStep
from modcool_artiq.experiments.steps.spin import PULSE_TIME, CarrierStep, carrier_pulse
from modcool_artiq.experiments.steps.step import CalibrationStep, Fitter
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence

# The rate, in 1/s, at which 854 nm light empties D5/2 in continuous cooling, roughly.
_COOLING_QUENCH_RATE = 1e5


def _decay_fitter(step: CalibrationStep) -> Fitter:
    return lambda scan: fit_decay(scan, step.session.detection)


def _decay_rate(scan: Scan, name: str, factor: float = 1.0) -> Estimate:
    """Return `factor` over a scan's fitted time constant, in 1/s, with its error.

    The rate is capped at the upper bound of the calibration value `name`.
    """
    time_constant, error = fitted(scan, "time_constant")
    rate = min(factor / time_constant, QUANTITIES[name].high)
    return Estimate(rate, rate * error / time_constant)


def _shots_for_shelving(step: CalibrationStep, shots: float) -> float:
    """Return the shots that make up for a warm ion's poor π pulse, which weakens the signal."""
    return shots * (1 + 2 * step.coupling_spread)


def _weak_854_intensity(calibration: Calibration) -> float:
    """Return the 854 nm intensity (level squared) that quenches as in continuous cooling."""
    return min(_COOLING_QUENCH_RATE / calibration.quench_rate, 1.0)


class RepumpStep(CalibrationStep):
    """Times both stages of a repump: 854 nm empties D5/2, and 397 nm σ+ pumps into |+Z⟩."""

    name = "repump"
    values = ("repump_time", "pump_rate")
    needs = (RabiStep,)
    shots = 80
    check_shots = 40
    last_widening = 2

    # The seconds that the AOMs need to open.
    _OPENING_TIME = 1e-6
    # A repump lasts this many time constants of each stage, which leave under 0.1 %.
    _REPUMP_CONSTANTS = 7
    # A shot's first pumping lasts this many, since an ion that it misses spoils the whole shot.
    _PREPARATION_CONSTANTS = 12
    # Pumping is as good as instant if this many time constants pass while the AOM opens.
    _INSTANT_CONSTANTS = 3
    # The finest scan ends at this share of the repump time. Each wider one is longer by a factor.
    _SHARE_OF_REPUMP_TIME = 0.6
    _WIDENING_FACTOR = 6
    # After a point at 0 come `_POINTS` times that rise geometrically. The last is `_TIME_RANGE`
    # times the first, unless the first would then be below `_SHORTEST_TIME` seconds.
    _POINTS = 8
    _TIME_RANGE = 40
    _SHORTEST_TIME = 30e-9

    def tolerance_factor(self, name: str) -> float:
        factor = 1 + self.coupling_spread
        if name == "pump_rate":
            # Pumping that is over while the AOM opens can hardly be timed, so its tolerance widens.
            constants_while_opening = self.calibration.pump_rate * self._OPENING_TIME
            factor *= 1 + (constants_while_opening / self._INSTANT_CONSTANTS) ** 2
        return factor

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        shots = math.ceil(_shots_for_shelving(self, shots))
        longest = self.calibration.repump_time * self._SHARE_OF_REPUMP_TIME
        longest *= self._WIDENING_FACTOR**widening
        shortest = max(longest / self._TIME_RANGE, self._SHORTEST_TIME)
        times = np.append(0, np.geomspace(shortest, longest, self._POINTS))
        # An unpumped ion is already half in |+Z⟩, so pumping has half the signal.
        return self.take(self._emptying_scan(times, shots), self._pumping_scan(times, 2 * shots))

    def _emptying_scan(self, times: np.ndarray, shots: int) -> Scan:
        """Build the scan that shelves the ion, and shines 854 nm for each of the `times`."""

        def probe(sequence: Sequence, time: float) -> Sequence:
            return carrier_pulse(sequence).shine(("repump_854",), time)

        return self.scan("repump_854", PULSE_TIME, times, shots, probe, _decay_fitter(self))

    def _pumping_scan(self, times: np.ndarray, shots: int) -> Scan:
        """Build the scan that pumps for each of the `times`, and shelves what has reached |+Z⟩."""

        def lead(time: float) -> Sequence:
            # The usual preparation, but with `time` seconds of pumping in place of `pump_time`.
            sequence = Sequence(self.session.survey, self.calibration)
            return sequence.darken("repump_854").prepare(time)

        def probe(sequence: Sequence, time: float) -> Sequence:
            return carrier_pulse(sequence)

        fitter = _decay_fitter(self)
        return self.session.scan("pump_397", PULSE_TIME, times, shots, lead, probe, fitter)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        emptying_scan, pumping_scan = scans
        emptying = fitted(emptying_scan, "time_constant")
        pumping = fitted(pumping_scan, "time_constant")
        time = self._OPENING_TIME + self._REPUMP_CONSTANTS * (emptying.value + pumping.value)
        error = self._REPUMP_CONSTANTS * math.hypot(emptying.error, pumping.error)
        return {
            "repump_time": Estimate(time, error),
            "pump_rate": _decay_rate(pumping_scan, "pump_rate"),
        }

    def settings(self, stored: Calibration) -> dict[str, float]:
        """Lengthen `pump_time` as the rate needs, but never shorten it below the lab's choice."""
        needed = self._OPENING_TIME + self._PREPARATION_CONSTANTS / stored.pump_rate
        chosen = self.session.store.chosen("pump_time")
        return {"pump_time": min(max(needed, chosen), QUANTITIES["pump_time"].high)}


class QuenchRateStep(CalibrationStep):
    """Finds how fast 854 nm empties D5/2, in light about as weak as that of continuous cooling."""

    name = "quench"
    values = ("quench_rate",)
    needs = (RabiStep,)
    uses = (RepumpStep,)
    shots = 110
    check_shots = 60
    last_widening = 2

    # The scan's times, in expected lifetimes. The light is on for a little longer than asked,
    # which the fit takes up in its starting value.
    _LIFETIMES = (0.03, 0.1, 0.3, 0.6, 0.9, 1.3, 2, 4, 8)
    # The first wide scan seeks a slow quench, with times that are longer by this factor.
    _SLOW_STRETCH = 20
    # The second seeks a fast one, with shorter times and light that is dimmer by a factor.
    _FAST_STRETCH = 0.3
    _FAST_DIMMING = 60

    # The square of the 854 nm level in the latest scan.
    _scanned_intensity = 1.0

    @property
    def applies(self) -> bool:
        return self.calibration.quench_control

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        intensity = _weak_854_intensity(self.calibration)
        lifetime = 1 / (intensity * self.calibration.quench_rate)
        times = lifetime * np.array(self._LIFETIMES)
        if widening == 1:
            times *= self._SLOW_STRETCH
        elif widening == 2:
            times *= self._FAST_STRETCH
            intensity /= self._FAST_DIMMING
        self._scanned_intensity = intensity

        def probe(sequence: Sequence, time: float) -> Sequence:
            # `quenched` plays a 729 nm tone (0 is the carrier) with 854 nm at the given level. The
            # tone's own level is 0, so only the weak 854 nm light acts on the shelved ion.
            return carrier_pulse(sequence).quenched(0, time, math.sqrt(intensity), level=0.0)

        shots = math.ceil(_shots_for_shelving(self, shots))
        return self.take(self.scan("quench", PULSE_TIME, times, shots, probe, _decay_fitter(self)))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"quench_rate": _decay_rate(scans[0], "quench_rate", 1 / self._scanned_intensity)}


class QuenchShiftStep(CalibrationStep):
    """Finds how far weak 854 nm light shifts the carrier, and with it the sidebands.

    On resonance, 729 nm and 854 nm together soon pump the ion into the other Zeeman level, since no
    σ+ light brings it back. A final π pulse then cannot shelve it, so the line is a bright peak.
    """

    name = "quench_shift"
    values = ("quench_shift",)
    needs = (CarrierStep, RepumpStep, QuenchRateStep)
    shots = 64
    check_shots = 36
    last_widening = 1

    # The shift may be off by this share of the line's width, which the same light makes.
    _TOLERANCE_IN_WIDTHS = 0.2
    # The pulse lasts this many lifetimes of the quenched D5/2.
    _LIFETIMES = 25
    # The points lie half a width apart, and there are this many to each side of the centre.
    _FINE_POINTS = 6
    _WIDE_POINTS = 20
    # A result says nothing if its error is above this share of the largest shift that is allowed.
    _USELESS_ERROR = 0.25

    @property
    def applies(self) -> bool:
        return self.calibration.quench_control

    def tolerance_factor(self, name: str) -> float:
        tolerance = self._TOLERANCE_IN_WIDTHS * self.calibration.quench_rate / math.tau
        return tolerance / UPKEEP[name].tolerance

    def sensitivities(self) -> dict[str, float]:
        # The stored shift is that at level 1, so an error of the carrier is scaled up with it.
        return {"carrier_frequency": 1 / _weak_854_intensity(self.calibration)}

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        calibration = self.calibration
        intensity = _weak_854_intensity(calibration)
        rate = intensity * calibration.quench_rate
        # The quenched line's full width, in Hz.
        width = rate / math.tau
        # A Rabi frequency of half the width hardly broadens the line.
        level = min(width / 2 / calibration.rabi_frequency, 1.0)

        def probe(sequence: Sequence, shift: float) -> Sequence:
            # `shift` is a trial value in Hz at level 1. `quenched` already allows for the stored
            # shift, and its order 0 is the carrier.
            detuning = (shift - calibration.quench_shift) * intensity
            sequence.quenched(0, self._LIFETIMES / rate, math.sqrt(intensity), detuning, level)
            return carrier_pulse(sequence.shine(("repump_854",), calibration.repump_time))

        shots_at_a_point = _shots_for_shelving(self, shots)
        each_side = self._FINE_POINTS
        if widening > 0:
            shots_at_a_point /= 2  # A wide scan need only find the line.
            each_side = self._WIDE_POINTS
        offsets = 0.5 * np.arange(-each_side, each_side + 1) * width / intensity
        scan = self.scan(
            "quench_shift",
            ("shift at level 1", "Hz"),
            calibration.quench_shift + offsets,
            math.ceil(shots_at_a_point),
            probe,
            self.line_fitter(),
        )
        return self.take(scan)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        if scan.fit.values["contrast"] < 0:
            raise Refusal(f"the line is upside down (scan {scan.name})")
        shift, error = fitted(scan, "centre")
        # An idealised ion's quench can be so fast that its line is wider than the value's bounds.
        if error > self._USELESS_ERROR * QUANTITIES["quench_shift"].high:
            shift = self.calibration.quench_shift
        return {"quench_shift": Estimate(shift, error)}


class DephasingStep(CalibrationStep):
    """Finds the spin's dephasing rate from the decay of a spin echo.

    The middle pulse takes four phases, a quarter turn apart. Each quarter turn inverts the echo.
    When the four are combined, whatever a warm ion's imperfect pulses add to the echo cancels.
    """

    name = "dephasing"
    values = ("dephasing_rate",)
    needs = (CarrierStep, RabiStep)
    shots = 20
    check_shots = 15
    last_widening = 2

    # The longest wait is this many expected coherence times, but at most `_LONGEST_WAIT` seconds.
    _COHERENCE_TIMES = 1.8
    _LONGEST_WAIT = 20e-3
    # Each wider scan seeks a faster decay, with waits that are shorter by this factor.
    _WIDENING_FACTOR = 6
    # The waits, as shares of the longest.
    _WAITS = (0.01, 0.2, 0.35, 0.5, 0.65, 0.8, 1)
    # The phases of the middle pulse, in degrees.
    _PHASES = (0, 90, 180, 270)

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        longest = self._LONGEST_WAIT
        if self.calibration.dephasing_rate > 0:
            longest = min(self._COHERENCE_TIMES / self.calibration.dephasing_rate, longest)
        waits = longest / self._WIDENING_FACTOR**widening * np.array(self._WAITS)
        # Three imperfect pulses weaken a warm ion's echo.
        shots = math.ceil(shots * (1 + 4 * self.coupling_spread))
        scans = [
            self.scan(
                f"echo_{degrees}",
                ("wait", "s"),
                waits,
                shots,
                functools.partial(_spin_echo, phase=math.radians(degrees)),
                purpose=Purpose.SPIN_ECHO,
            )
            for degrees in self._PHASES
        ]
        self.take(*scans)
        return self.with_fits(scans, _fit_echoes(scans))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"dephasing_rate": fitted(scans[0], "rate")}


def _spin_echo(sequence: Sequence, wait: float, phase: float) -> Sequence:
    """Append π/2, π and π/2 pulses over `wait` seconds. The π pulse has `phase`, in radians."""
    carrier_pulse(sequence, turns=0.25).wait(wait / 2)
    carrier_pulse(sequence, turns=0.5, phase=phase).wait(wait / 2)
    return carrier_pulse(sequence, turns=0.25)


def _fit_echoes(scans: list[Scan]) -> list[Fit]:
    """Fit the echoes at 0°, 90°, 180° and 270° as one curve, and return each scan's fit.

    The curve is the share of all four scans' shots that end as a perfect echo would. The scans at
    90° and 270° get 1 minus that curve, so that it matches their own counts in a plot.
    """
    at_0, at_90, at_180, at_270 = scans
    # The echo leaves the ion bright at 0° and 180°, and dark at the other two.
    echoed = at_0.bright + at_180.bright
    echoed += (at_90.shots - at_90.bright) + (at_270.shots - at_270.bright)
    shots = np.sum([scan.shots for scan in scans], axis=0)
    fit = fit_coherence(Points("echo", "wait", "s", at_0.x, echoed, shots))
    inverted = fit
    curve = fit.curve
    if curve is not None:
        inverted = dataclasses.replace(fit, curve=lambda wait: 1 - curve(wait))
    return [fit, inverted, fit, inverted]
