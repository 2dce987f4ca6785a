"""The cache, the logs, samples and the AD9910's other registers, in Python and compiled."""

import numpy as np
import pytest
from crates import run_kernel

from modcool_artiq.emulator import NotEmulated
from modcool_artiq.language import CacheError, EnvExperiment, delay_mu, kernel, now_mu


class Devices(EnvExperiment):
    def build(self):
        for name in ("core", "core_cache", "ttl2", "urukul0_ch3"):
            self.setattr_device(name)
        self.busy, self.start_mu, self.level, self.tone = False, np.int64(0), 0, (0.0, 0.0, 0.0)

    def run(self):
        self.first()
        self.second()

    @kernel
    def first(self):
        self.core_cache.put("absent", self.core_cache.get("absent"))
        self.core_cache.put("row", [1, 2])
        self.core_cache.put("row", [3, 4])
        self.core_cache.get("row")[1] = 5
        try:
            self.core_cache.put("row", [6])
        except CacheError:
            self.busy = True
        self.core.reset()
        self.start_mu = now_mu()
        rtio_log("probe", 7, "and", 0.25)  # noqa: F821
        self.urukul0_ch3.set(80e6, 0.25, 0.5)
        self.urukul0_ch3.set_frequency(90e6)
        self.urukul0_ch3.cpld.io_update.pulse_mu(8)
        delay_mu(1000)
        self.level = self.ttl2.sample_get_nonrt()
        self.tone = self.urukul0_ch3.get()

    @kernel
    def second(self):
        self.core_cache.put("other", [8])
        core_log(self.core.seconds_to_mu(0.3), self.core.seconds_to_mu(1e-6))  # noqa: F821
        core_log("row", self.core_cache.get("row"), (1 / 3, "x", True), 1e6)  # noqa: F821


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.artiq)])
def test_a_kernel_sees_the_same_devices_in_both_modes(emulated_lab, caplog, compiled):
    if compiled:
        pytest.importorskip("unicorn")
    lab = emulated_lab("ideal", compiled=compiled)
    lab.crate.levels[2] = 1
    found, firmware = lab.run(Devices).experiment, lab.crate.firmware
    assert (found.busy, found.level) == (True, 1)
    assert found.tone == pytest.approx((80e6, 0.25, 0.5), rel=1e-4)
    assert firmware.cache == {"absent": [], "row": [3, 5], "other": [8]}
    assert list(firmware.core_log) == ["300000000 999", 'row [3, 5] (0.333333, "x", True) 1e+06']
    assert list(firmware.rtio_log) == [(found.start_mu, "probe", "7 and 0.25")]
    assert lab.crate.bench.registers.profile((12, 7))[0] == round(0.08 * 2**32)
    assert compiled or "ignores while it plays a single tone" in caplog.text


def test_a_row_that_one_kernel_read_can_be_replaced_by_the_next(emulated_lab):
    lab = emulated_lab("ideal")
    for row in ([1], [2**31]):
        run_kernel(lab, lambda core, device, row=row: device("core_cache").put("row", row))
        found = run_kernel(lab, lambda core, device: device("core_cache").get("row"))
    assert found == [-(2**31)]


def test_reading_a_sample_that_was_never_taken_says_so(emulated_lab):
    with pytest.raises(NotEmulated, match="wait for ever"):
        run_kernel(emulated_lab("ideal"), lambda core, device: device("ttl2").sample_get())
