"""The window that all our applets share. It works with the Qt of ARTIQ 8 and of ARTIQ 9."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.applets.dock import enlarge_floating_dock

# Draws on an empty matplotlib figure, given the datasets by their full names.
Draw = Callable[[Any, Mapping[str, Any]], None]
_UPDATE_DELAY, _EMBEDDING_TIME = 0.3, 1.0
_DPI = 90
_SMALLEST = 0.6  # of an applet's size; in a smaller window the drawing shrinks as a whole
_DEFAULT_LINES = 11  # A dock is less high than this until the user resizes it.


def run(
    draw: Draw, *prefixes: str, period: float | None = None, size: tuple[int, int] = (640, 460)
) -> None:
    """Show `draw` whenever a dataset under `prefixes` changes, and also every `period` seconds.

    The window opens at `size`, in pixels.
    """
    # ARTIQ chooses PyQt5 or PyQt6 here, and matplotlib then takes the one that is loaded.
    from artiq.applets.simple import QtCore, QtWidgets, SimpleApplet
    from matplotlib.backends.backend_qt import NavigationToolbar2QT
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

    class Window(QtWidgets.QWidget):
        def __init__(self, args: Any, requests: Any) -> None:
            super().__init__()
            self._datasets: Mapping[str, Any] = {}
            self._canvas = FigureCanvasQTAgg(new_figure(5, 3.5))
            self._canvas.mpl_connect("resize_event", self._scale)
            self._toolbar = NavigationToolbar2QT(self._canvas, self)
            self._toolbar.setIconSize(QtCore.QSize(16, 16))
            layout = QtWidgets.QVBoxLayout(self)
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(0)
            layout.addWidget(self._canvas, 1)
            layout.addWidget(self._toolbar)
            self.resize(*size)
            if period:
                QtCore.QTimer(self, timeout=self._redraw).start(round(period * 1e3))

        def showEvent(self, event: Any) -> None:
            QtCore.QTimer.singleShot(round(_EMBEDDING_TIME * 1e3), self._enlarge)

        def _enlarge(self) -> None:
            is_untouched = self.height() < _DEFAULT_LINES * self.fontMetrics().lineSpacing()
            if is_untouched and QtWidgets.QApplication.platformName() == "xcb":
                width, height = (round(side * self.devicePixelRatioF()) for side in size)
                enlarge_floating_dock(int(self.winId()), width, height)

        def _scale(self, event: Any) -> None:
            figure = self._canvas.figure
            share = min(self.width() / size[0], self.height() / size[1]) / _SMALLEST
            pixels = figure.get_size_inches() * figure.dpi
            figure.set_dpi(_DPI * min(max(share, 0.3), 1) * self._canvas.device_pixel_ratio)
            figure.set_size_inches(pixels / figure.dpi, forward=False)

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
