"""The size of the window in which the dashboard opens an applet.

The dashboard makes each one ten lines high, and lets an applet ask for no other size. Under X11,
which embedding on Linux needs anyway, an applet can ask the window system instead.

That window is called a dock, and it floats if it is not attached to the dashboard's main window.
"""

import ctypes
import ctypes.util

# The title of a floating dock starts with this. A docked applet has no such window above it.
_DOCK_TITLE = b"Applet: "
# Xlib's type for the id of a window.
_WindowId = ctypes.c_ulong


def enlarge_floating_dock(window_id: int, width: int, height: int) -> None:
    """Resize the floating dock around an X11 window, in pixels. Without Xlib, do nothing."""
    try:
        xlib = ctypes.CDLL(ctypes.util.find_library("X11") or "libX11.so.6")
    except OSError:
        return
    xlib.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(xlib.XOpenDisplay(None))
    if not display:
        return
    window = _WindowId(window_id)
    # Climb from the applet's window through its parents, until one has the title of a dock.
    while window:  # The root window has the parent 0.
        if _title_of(xlib, display, window).startswith(_DOCK_TITLE):
            xlib.XResizeWindow(display, window, width, height)
            break
        window = _parent_of(xlib, display, window)
    xlib.XCloseDisplay(display)


def _title_of(xlib: ctypes.CDLL, display: ctypes.c_void_p, window: _WindowId) -> bytes:
    name = ctypes.c_char_p()
    xlib.XFetchName(display, window, ctypes.byref(name))
    title = name.value or b""
    xlib.XFree(name)
    return title


def _parent_of(xlib: ctypes.CDLL, display: ctypes.c_void_p, window: _WindowId) -> _WindowId:
    root = _WindowId()
    parent = _WindowId()
    children = ctypes.c_void_p()
    child_count = ctypes.c_uint()
    xlib.XQueryTree(display, window, *map(ctypes.byref, (root, parent, children, child_count)))
    xlib.XFree(children)
    return parent
