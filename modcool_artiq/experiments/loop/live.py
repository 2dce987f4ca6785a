"""Broadcast datasets that applets and progress bars follow while a run goes on."""

import copy
import sys
import time
from collections.abc import Callable, Sequence

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.experiments.loop.record import fit_curve
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.language import HasEnvironment

PREFIX = "modcool.live"
# The modules of modcool_artiq.applets, and their names in the dashboard.
APPLETS = {
    "scan": "Scan",
    "cooling": "Cooling",
    "health": "Calibration health",
    "history": "Calibration history",
}
# The least seconds between two updates of the progress bar, and between two live fits.
_PROGRESS_INTERVAL = 0.25
_FIT_INTERVAL = 1.5
# The crate waits while the host fits, so live fits get at most this share of the time.
_FIT_SHARE = 0.1


class Live:
    """Broadcasts a run's state. None of these datasets goes into the results file.

    Each dataset is one dict, so that an applet never sees half an update.
    """

    def __init__(self, environment: HasEnvironment, title: str) -> None:
        self._environment, self._title = environment, title
        self._offered: set[str] = set()
        self._shows_scans = True

    def without_scans(self) -> "Live":
        """Return broadcasts that show progress, but leave the scan applet as it is."""
        quiet = copy.copy(self)
        quiet._shows_scans = False
        return quiet

    def offer(self, name: str) -> None:
        """Ask every dashboard to list the applet `name`."""
        if name not in self._offered:
            self._offered.add(name)
            command = f"${{python}} -m modcool_artiq.applets.{name}"
            ccb = self._environment.get_device("ccb")
            ccb.issue("create_applet", APPLETS[name], command, group="modcool")

    def show(self, name: str, **values: object) -> None:
        """Broadcast `modcool.live.<name>`, and offer the applet of that name if there is one."""
        if isinstance(sys.exception(), SystemExit):
            return  # A master that has deleted the run answers no more, and soon kills it.
        if name in APPLETS:
            self.offer(name)
        content = plain({"title": self._title, **values})
        self._environment.set_dataset(f"{PREFIX}.{name}", content, broadcast=True, archive=False)

    def show_scan(self, scan: ScanData, fit: Fit | None) -> None:
        """Broadcast a scan's bright fractions with their 68 % intervals, and its fit."""
        if not self._shows_scans:
            return
        x, y, low, high = scan.probabilities()
        axis = {"scan": scan.name, "label": scan.label, "unit": scan.unit}
        found: dict[str, object] = {}
        if fit and fit.ok:
            found = {"values": fit.values, "errors": fit.errors, "intervals": fit.intervals}
        self.show("scan", **axis, x=x, y=y, low=low, high=high, **fit_curve(scan, fit), **found)


class Monitor:
    """Fits scans as their counts come in, and shows them if they are to be `shown`."""

    def __init__(
        self, scans: Sequence[Scan], live: Live, on_fit: Callable[[], None], shown: bool
    ) -> None:
        self._live, self._on_fit, self._shown = live, on_fit, shown
        self._task = scans[0].name
        if len(scans) > 1:
            self._task += f" to {scans[-1].name}"
        self._done = 0
        self._total = sum(scan.counts.size for scan in scans)
        self._progress_due = time.monotonic()
        self._fit_due = self._progress_due + _FIT_INTERVAL

    def count(self, scan: Scan, kept: int) -> None:
        """Note that `scan` has gained `kept` shots, and update the progress and the fit if due."""
        self._done += kept
        now = time.monotonic()
        if now >= self._progress_due or self._done == self._total:
            self._live.show("progress", task=self._task, done=self._done, total=self._total)
            self._progress_due = now + _PROGRESS_INTERVAL
        if now >= self._fit_due and self._done < self._total:
            scan.refit()
            self.show(scan)
            fitting_time = time.monotonic() - now
            self._fit_due = now + max(_FIT_INTERVAL, fitting_time / _FIT_SHARE)

    def show(self, scan: Scan) -> None:
        """Show a scan, and whatever the experiment makes of the fits."""
        if self._shown:
            self._live.show_scan(scan, scan.fit)
        self._on_fit()
