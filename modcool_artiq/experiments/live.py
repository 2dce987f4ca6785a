"""Broadcast datasets that applets and progress bars follow while a run goes on."""

from typing import Any

from modcool_artiq.analysis.likelihood import Fit
from modcool_artiq.analysis.results import plain
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.experiments.record import fit_curve
from modcool_artiq.language import HasEnvironment

PREFIX = "modcool.live"


class Live:
    """Each dataset is one dict, so that an applet never sees half an update. None is archived."""

    def __init__(self, environment: HasEnvironment, title: str) -> None:
        self._environment, self._title = environment, title

    def show(self, name: str, **values: Any) -> None:
        """Broadcast `modcool.live.<name>`."""
        content = plain({"title": self._title, **values})
        self._environment.set_dataset(f"{PREFIX}.{name}", content, broadcast=True, archive=False)

    def show_scan(self, scan: ScanData, fit: Fit | None) -> None:
        """Broadcast a scan's bright fractions with their 68 % intervals, and its fit."""
        x, y, low, high = scan.probabilities()
        axis = {"scan": scan.name, "label": scan.label, "unit": scan.unit}
        self.show("scan", **axis, x=x, y=y, low=low, high=high, **fit_curve(scan, fit))
