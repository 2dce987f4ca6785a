"""Several cooling sequences in one experiment, and several schedules in one sequence."""

import crates
import pytest

from modcool_artiq import CoolingSequence, InputError, Round, Schedule
from modcool_artiq.emulator import IonParameters
from modcool_artiq.language import RangeScan, kernel

ION = IonParameters(doppler_nbar=1.0, carrier_frequency=250e3)


def of_rounds(count):
    return Schedule((Round(0.3, 0.2),) * count)


def one_shot(lab, sequence):
    """Return the light of each 729 nm pulse in a shot."""
    recording = lab.crate.record()
    kernel(lambda self: (self.core.break_realtime(), self.cool(), self.detect()))(sequence)
    return [segment for segment in recording.segments if segment.light.tones]


def rounds_played(lab, sequence):
    return len(one_shot(lab, sequence)) / 4


def test_each_sequence_plays_its_own_selected_schedule(emulated_lab):
    lab = emulated_lab(ION)
    environment = lab._environment()
    one, other = CoolingSequence(environment), CoolingSequence(environment)
    one.load(of_rounds(1))
    other.load([of_rounds(2), of_rounds(0), of_rounds(3), of_rounds(2)])
    one.setup()
    other.setup()
    epoch, played = one.rig.dma.epoch, [rounds_played(lab, one), rounds_played(lab, other)]
    for index in (2, 1, 3):
        other.select(index)
        played += [rounds_played(lab, other), rounds_played(lab, one)]
    assert played == [1, 2, 3, 1, 0, 1, 2, 1]
    assert one.rig.dma.epoch == epoch  # The experiment's own DMA handles have stayed valid.
    for index in (-1, 4):
        with pytest.raises(IndexError, match="not that of a planned schedule"):
            other.select(index)
    other.load(of_rounds(4))
    assert [rounds_played(lab, other), rounds_played(lab, one)] == [4, 1]


def test_one_setup_restores_every_sequence_after_another_run(emulated_lab):
    lab = emulated_lab(ION)
    ours, theirs = lab._environment(), lab._environment()
    sequences = [CoolingSequence(run) for run in (ours, ours, theirs, theirs)]
    for count, sequence in enumerate(sequences, 1):
        sequence.load(of_rounds(count))
        sequence.setup()
    sequences[0].setup()
    assert rounds_played(lab, sequences[1]) == 2


def test_sequences_keep_their_own_calibration_and_trigger(emulated_lab):
    lab = emulated_lab(ION)
    environment = lab._environment()
    free, triggered = CoolingSequence(environment), CoolingSequence(environment, True)
    free.load(of_rounds(1))
    lab.calibrate(carrier_frequency=300e3)
    triggered.load(of_rounds(1))
    free.setup()
    for sequence, carrier in ((free, 250e3), (triggered, 300e3), (free, 250e3)):
        red, blue = (pulse := one_shot(lab, sequence)[0]).light.tones
        assert (red.frequency + blue.frequency) / 2 == pytest.approx(carrier, abs=1)
        assert (pulse.start_mu % 20e6 < 0.3e6) == (sequence is triggered)


def test_plan_takes_a_scan_of_rounds(emulated_lab):
    lab = emulated_lab(ION)
    sequence = CoolingSequence(lab._environment())
    schedules = sequence.plan(RangeScan(0, 4, 3), strategy="paper")
    assert [len(schedule.rounds) for schedule in schedules] == [0, 2, 4]
    assert schedules[1] == sequence.plan(2, strategy="paper")
    for refused, message in [
        (lambda: sequence.plan([]), "1 to 1001 numbers of rounds, not 0"),
        (lambda: sequence.plan([1, 1.5], strategy="paper"), "whole number"),
        (lambda: sequence.load("schedule.csv"), "takes a Schedule"),
    ]:
        with pytest.raises(InputError, match=message):
            refused()
    assert rounds_played(lab, sequence) == 2


def test_plan_passes_the_planners_options_on_and_logs_its_warnings(emulated_lab, device_db, caplog):
    crates.ttl_beams(device_db)  # 854 nm cannot be dimmed, so pulses must stand in.
    lab = emulated_lab(ION.replace(radial_eta_1=0.04), device_db=device_db)
    sequence = CoolingSequence(lab._environment())
    options = {"modes": "axial,radial_1", "duration": 300e-6}
    _, schedule = sequence.plan([1, 2], strategy="continuous", **options)
    assert {item.mode for item in schedule.rounds} == {"axial", "radial_1"}
    assert sequence.lead_mu < 400_000
    assert caplog.text.count("sideband pulses take the place of continuous cooling") == 1


@pytest.mark.parametrize(("ion", "warnings"), [("lab", 1), ("paper", 0)])
def test_plan_warns_of_an_apparatus_that_is_not_calibrated(emulated_lab, caplog, ion, warnings):
    CoolingSequence(emulated_lab(ion)._environment()).plan([0, 1], strategy="paper")
    assert caplog.text.count("in doubt") == caplog.text.count("carrier_frequency") == warnings
