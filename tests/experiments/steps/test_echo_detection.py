"""A carrier echo is fitted with the detection errors of its own scans."""

from modcool_artiq.experiments.steps import flops


def test_an_echo_allows_for_detection_that_has_got_worse(emulated_lab, monkeypatch):
    fit_carrier_echo, used = flops.fit_carrier_echo, []

    def spy(scans, angle, spread, detection):
        used.append((detection, scans[0].detection))
        return fit_carrier_echo(scans, angle, spread, detection)

    monkeypatch.setattr(flops, "fit_carrier_echo", spy)
    lab = emulated_lab("ideal", nbar=2)
    lab.calibrate(threshold=15)  # A bright ion gives 20 counts, so a tenth of them read dark.
    # The errors are measured only from 100 bright shots or more. This echo has about 400.
    lab.run("ForceStrength", checks=False, extra_time=0, shot_factor=2)
    assumed, seen = used[0]
    assert seen.bright_error > 0.03 and assumed == seen
