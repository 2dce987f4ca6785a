"""ARTIQ's language: the real one when ARTIQ is installed, otherwise our offline subset.

It uses nothing else of this package. An experiment that imports from here runs with and without
ARTIQ. An installed ARTIQ that fails to import is an error: falling back would hide it until the
first real run.
"""

import importlib.util
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.language.offline.units import Hz, MHz, dB, kHz, ms, ns, s, us

HAVE_ARTIQ = importlib.util.find_spec("artiq") is not None

if TYPE_CHECKING or not HAVE_ARTIQ:
    from modcool_artiq.language.offline.environment import (
        BooleanValue,
        EnumerationValue,
        EnvExperiment,
        HasEnvironment,
        NumberValue,
        StringValue,
    )
    from modcool_artiq.language.offline.kernels import (
        DMAError,
        RTIOOverflow,
        RTIOUnderflow,
        TerminationRequested,
        at_mu,
        delay,
        delay_mu,
        host_only,
        kernel,
        now_mu,
        parallel,
        portable,
        rpc,
        sequential,
    )
    from modcool_artiq.language.offline.kernels import set_time_manager as set_time_manager
else:
    from artiq.coredevice.exceptions import DMAError, RTIOOverflow, RTIOUnderflow
    from artiq.language.core import (
        TerminationRequested,
        at_mu,
        delay,
        delay_mu,
        host_only,
        kernel,
        now_mu,
        parallel,
        portable,
        rpc,
        sequential,
    )
    from artiq.language.core import set_time_manager as set_time_manager
    from artiq.language.environment import (
        BooleanValue,
        EnumerationValue,
        EnvExperiment,
        HasEnvironment,
        NumberValue,
        StringValue,
    )

# ARTIQ's compiler refuses `int` in annotations, while a type checker sees Python's integers.
if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    int32 = np.int32
    int64 = np.int64

__all__ = [
    "BooleanValue",
    "DMAError",
    "EnumerationValue",
    "EnvExperiment",
    "HasEnvironment",
    "Hz",
    "MHz",
    "NumberValue",
    "RTIOOverflow",
    "RTIOUnderflow",
    "StringValue",
    "TerminationRequested",
    "at_mu",
    "dB",
    "delay",
    "delay_mu",
    "host_only",
    "int32",
    "int64",
    "kHz",
    "kernel",
    "ms",
    "now_mu",
    "ns",
    "parallel",
    "portable",
    "rpc",
    "s",
    "sequential",
    "us",
]
