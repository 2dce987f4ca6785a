"""The window that all our applets share. It works with the Qt of ARTIQ 8 and of ARTIQ 9."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from modcool_artiq.analysis.plots import new_figure

# Draws on an empty matplotlib figure, given the datasets by their full names.
Draw = Callable[[Any, Mapping[str, Any]], None]
_UPDATE_DELAY = 0.3


def run(draw: Draw, *prefixes: str, period: float | None = None) -> None:
    """Show `draw` whenever a dataset under `prefixes` changes, and also every `period` seconds."""
    # ARTIQ chooses PyQt5 or PyQt6 here, and matplotlib then takes the one that is loaded.
    from artiq.applets.simple import QtCore, QtWidgets, SimpleApplet
    from matplotlib.backends.backend_qt import NavigationToolbar2QT
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

    class Window(QtWidgets.QWidget):
        def __init__(self, args: Any, requests: Any) -> None:
            super().__init__()
            self._datasets: Mapping[str, Any] = {}
            self._canvas = FigureCanvasQTAgg(new_figure(5, 3.5))
            self._canvas.figure.set_dpi(90)
            self._toolbar = NavigationToolbar2QT(self._canvas, self)
            self._toolbar.setIconSize(QtCore.QSize(16, 16))
            layout = QtWidgets.QVBoxLayout(self)
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(0)
            layout.addWidget(self._canvas, 1)
            layout.addWidget(self._toolbar)
            if period:
                QtCore.QTimer(self, timeout=self._redraw).start(round(period * 1e3))

        def data_changed(self, values: Mapping[str, Any], *metadata_and_changes: Any) -> None:
            self._datasets = values
            self._redraw()

        def _redraw(self) -> None:
            redraw(self._canvas.figure, draw, self._datasets)
            self._toolbar.update()  # Forgets the zoom history of the axes that have gone.
            self._canvas.draw_idle()

    class Applet(SimpleApplet):
        def args_init(self) -> None:
            super().args_init()
            self.dataset_prefixes = list(prefixes)

    # A dock is tiny while it opens, and each warning would go to the dashboard's log.
    warnings.filterwarnings("ignore", "constrained_layout not applied")
    Applet(Window, f"Follows {', '.join(prefixes)}.", _UPDATE_DELAY).run()


def redraw(figure: Any, draw: Draw, datasets: Mapping[str, Any]) -> None:
    """Draw afresh. Datasets that are missing or unfit give a note, and the applet lives on."""
    figure.clear()
    try:
        draw(figure, datasets)
    except Exception as error:
        figure.clear()
        note = f"Cannot draw the datasets: {error!r}" if datasets else "Waiting for a run"
        figure.text(0.5, 0.5, note, ha="center", va="center", wrap=True, parse_math=False)
