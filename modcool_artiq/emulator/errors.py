"""Errors that only the emulator raises."""

from modcool_artiq.errors import ModcoolError

STAND_IN_ADVICE = "To rehearse without the device, name it in the `stand_ins` of `emulate` or `Lab`"


class NotEmulated(ModcoolError, NotImplementedError):
    """The experiment did something that hardware allows but the emulator does not model."""


class LoggedRTIOError(ModcoolError):
    """A sequence, collision or busy error: hardware would drop the event and only log it."""


class KernelCrash(ModcoolError):
    """A compiled kernel did something that would have stopped the core device."""


class CutoffError(ModcoolError):
    """The motional state outgrew the Fock space that the emulator can hold."""
