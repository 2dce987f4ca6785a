"""The size of the window in which the dashboard opens an applet.

The dashboard makes each one ten lines high, and lets an applet ask for no other size. Under X11,
which embedding on Linux needs anyway, an applet can ask the window system instead.
"""

import ctypes
import ctypes.util

_TITLE = b"Applet: "  # A docked applet has no window of this name above it.
_Window = ctypes.c_ulong


def enlarge_floating_dock(window_id: int, width: int, height: int) -> None:
    """Resize the floating dock around an X11 window, in pixels. Without Xlib, do nothing."""
    try:
        xlib = ctypes.CDLL(ctypes.util.find_library("X11") or "libX11.so.6")
    except OSError:
        return
    xlib.XOpenDisplay.restype = ctypes.c_void_p
    if not (display := ctypes.c_void_p(xlib.XOpenDisplay(None))):
        return
    window = _Window(window_id)
    while window:
        name, children = ctypes.c_char_p(), ctypes.c_void_p()
        xlib.XFetchName(display, window, ctypes.byref(name))
        is_dock = (name.value or b"").startswith(_TITLE)
        xlib.XFree(name)
        if is_dock:
            xlib.XResizeWindow(display, window, width, height)
            break
        root, parent, count = _Window(), _Window(), ctypes.c_uint()
        xlib.XQueryTree(display, window, *map(ctypes.byref, (root, parent, children, count)))
        xlib.XFree(children)
        window = parent
    xlib.XCloseDisplay(display)
