"""A scan that is ready to take: its programs, its fit, and room for its counts.

A point's program is the encoded pulses of its shot, which the kernel plays. `ScanData` holds the
scanned values `x` and the photon `counts`, of shape (points, shots).
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.hardware.sampler import Shot
from modcool_artiq.model.calibration import Calibration

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Scan(ScanData):
    """A scan with one of `programs` for each point.

    `built_with` is the calibration behind them. If the run's has changed, `build` makes them anew.
    `fit` is the latest result of `fitter`, and `discarded` counts the shots taken without an ion.
    """

    programs: list[Shot]
    build: Callable[[], list[Shot]]
    built_with: Calibration
    fitter: Callable[["Scan"], Fit] | None = None
    fit: Fit = Fit(False, "not fitted")  # noqa: RUF009
    discarded: int = 0
    # The detection errors while it was taken, which are known once that has ended.
    detection: Detection = Detection()  # noqa: RUF009

    def refit(self) -> None:
        """Fit the counts so far. A fit that breaks is a failed fit, and costs no data."""
        if self.fitter is None:
            return
        try:
            self.fit = self.fitter(self)
        except Exception as error:
            logger.warning("The fit of scan %s broke", self.name, exc_info=True)
            self.fit = Fit(False, f"the fit broke: {error}")
