"""The window that all our applets share. It works with the Qt of ARTIQ 8 and of ARTIQ 9."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.figure import Figure

from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.applets.dock import enlarge_floating_dock

# The master's datasets by their full names. They may hold anything.
LiveDatasets = Mapping[str, Any]
# A function that draws the datasets on an empty figure.
Draw = Callable[[Figure, LiveDatasets], None]

# Changes are gathered for this many seconds before the figure is drawn again.
_UPDATE_DELAY = 0.3
# The milliseconds that the dashboard is given to put a new window into its dock.
_EMBEDDING_TIME_MS = 1000
_MILLISECONDS_PER_SECOND = 1000
# A dock is the dashboard's frame around an applet. It is less high than this many lines of text,
# until the user resizes it.
_DEFAULT_DOCK_LINES = 11

_DPI = 90
# In a window below this share of the applet's size, the drawing shrinks as a whole, text and all.
_SHRINK_BELOW = 0.6
# It never shrinks to less than this share, where no text could be read any more.
_SMALLEST_SCALE = 0.3


def run(
    draw: Draw, *prefixes: str, period: float | None = None, size: tuple[int, int] = (640, 460)
) -> None:
    """Run an applet until it is closed.

    It calls `draw` whenever a dataset that starts with one of the `prefixes` changes, and also
    every `period` seconds. `size` is the window's width and height in pixels.
    """
    from artiq.applets.simple import SimpleApplet

    class Applet(SimpleApplet):
        def args_init(self) -> None:
            super().args_init()
            self.dataset_prefixes = list(prefixes)

    # A dock is tiny while it opens, and each warning would go to the dashboard's log.
    warnings.filterwarnings("ignore", "constrained_layout not applied")
    window_class = _window_class(draw, period, *size)
    Applet(window_class, f"Follows {', '.join(prefixes)}.", _UPDATE_DELAY).run()


def redraw(figure: Figure, draw: Draw, datasets: LiveDatasets) -> None:
    """Draw afresh. Datasets that are missing or unfit give a note, and the applet lives on."""
    figure.clear()
    try:
        draw(figure, datasets)
    except Exception as error:
        figure.clear()
        note = f"Cannot draw the datasets: {error!r}" if datasets else "Waiting for a run"
        figure.text(0.5, 0.5, note, ha="center", va="center", wrap=True, parse_math=False)


def _window_class(draw: Draw, period: float | None, width: int, height: int) -> type:
    """Return the class of the applet's window. It is defined here since only ARTIQ brings Qt."""
    # ARTIQ chooses PyQt5 or PyQt6 here, and matplotlib then takes the one that is loaded.
    from artiq.applets.simple import QtCore, QtWidgets
    from matplotlib.backends.backend_qt import NavigationToolbar2QT
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

    class AppletWindow(QtWidgets.QWidget):
        def __init__(self, args: object, requests: object) -> None:
            super().__init__()
            self._datasets: LiveDatasets = {}
            self._canvas = FigureCanvasQTAgg(new_figure(5, 3.5))
            self._canvas.mpl_connect("resize_event", self._scale_drawing)
            self._toolbar = NavigationToolbar2QT(self._canvas, self)
            self._toolbar.setIconSize(QtCore.QSize(16, 16))
            layout = QtWidgets.QVBoxLayout(self)
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(0)
            layout.addWidget(self._canvas, stretch=1)
            layout.addWidget(self._toolbar)
            self.resize(width, height)
            if period:
                timer = QtCore.QTimer(self, timeout=self._redraw)
                timer.start(round(period * _MILLISECONDS_PER_SECOND))

        def showEvent(self, event: object) -> None:
            """Qt calls this when the window appears."""
            QtCore.QTimer.singleShot(_EMBEDDING_TIME_MS, self._enlarge_dock)

        def data_changed(self, values: LiveDatasets, *metadata_and_changes: object) -> None:
            """ARTIQ calls this when a dataset has changed."""
            self._datasets = values
            self._redraw()

        def _enlarge_dock(self) -> None:
            """Give the dock the applet's size, unless the user has chosen another."""
            is_untouched = self.height() < _DEFAULT_DOCK_LINES * self.fontMetrics().lineSpacing()
            is_x11 = QtWidgets.QApplication.platformName() == "xcb"
            if is_untouched and is_x11:
                ratio = self.devicePixelRatioF()
                window_id = int(self.winId())
                enlarge_floating_dock(window_id, round(width * ratio), round(height * ratio))

        def _scale_drawing(self, event: object) -> None:
            """Lower the figure's resolution in a small window, so that all of it still fits."""
            figure = self._canvas.figure
            share = min(self.width() / width, self.height() / height)
            scale = min(max(share / _SHRINK_BELOW, _SMALLEST_SCALE), 1)
            # The size in pixels stays the same. Text is sized in points, so fewer dots an inch
            # shrink it.
            pixels = figure.get_size_inches() * figure.dpi
            figure.set_dpi(_DPI * scale * self._canvas.device_pixel_ratio)
            figure.set_size_inches(pixels / figure.dpi, forward=False)

        def _redraw(self) -> None:
            redraw(self._canvas.figure, draw, self._datasets)
            self._toolbar.update()  # This forgets the zoom history of the axes that have gone.
            self._canvas.draw_idle()

    return AppletWindow
