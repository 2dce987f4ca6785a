"""ARTIQ's language: the real one when ARTIQ is installed, otherwise our offline subset.

It uses nothing else of this package. An experiment that imports from here runs with and without
ARTIQ. An installed ARTIQ that fails to import is an error: falling back would hide it until the
first real run.
"""

import importlib.util
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.language.offline.units import (
    A,
    GHz,
    Hz,
    MHz,
    V,
    W,
    dB,
    kHz,
    kV,
    mA,
    mHz,
    ms,
    mV,
    mW,
    ns,
    nW,
    ps,
    s,
    uA,
    us,
    uV,
    uW,
)

HAVE_ARTIQ = importlib.util.find_spec("artiq") is not None

if TYPE_CHECKING or not HAVE_ARTIQ:
    from modcool_artiq.language.offline.environment import (
        BooleanValue,
        EnumerationValue,
        EnvExperiment,
        HasEnvironment,
        NumberValue,
        PYONValue,
        StringValue,
    )
    from modcool_artiq.language.offline.kernels import (
        CacheError,
        DMAError,
        RTIOOverflow,
        RTIOUnderflow,
        TerminationRequested,
        at_mu,
        delay,
        delay_mu,
        host_only,
        kernel,
        kernel_from_string,
        now_mu,
        parallel,
        portable,
        rpc,
        sequential,
    )
    from modcool_artiq.language.offline.kernels import set_time_manager as set_time_manager
    from modcool_artiq.language.offline.scans import (
        CenterScan,
        ExplicitScan,
        MultiScanManager,
        NoScan,
        RangeScan,
        Scannable,
        ScanObject,
    )
    from modcool_artiq.language.offline.types import (
        TArray,
        TBool,
        TByteArray,
        TBytes,
        TFloat,
        TInt32,
        TInt64,
        TList,
        TNone,
        TRange32,
        TRange64,
        TStr,
        TTuple,
        TVar,
    )
else:
    from artiq.coredevice.exceptions import CacheError, DMAError, RTIOOverflow, RTIOUnderflow
    from artiq.language.core import (
        TerminationRequested,
        at_mu,
        delay,
        delay_mu,
        host_only,
        kernel,
        kernel_from_string,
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
        PYONValue,
        StringValue,
    )
    from artiq.language.scan import (
        CenterScan,
        ExplicitScan,
        MultiScanManager,
        NoScan,
        RangeScan,
        Scannable,
        ScanObject,
    )
    from artiq.language.types import (
        TArray,
        TBool,
        TByteArray,
        TBytes,
        TFloat,
        TInt32,
        TInt64,
        TList,
        TNone,
        TRange32,
        TRange64,
        TStr,
        TTuple,
        TVar,
    )

# ARTIQ's compiler refuses `int` in annotations, while a type checker sees Python's integers.
if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    int32 = np.int32
    int64 = np.int64

__all__ = [
    "A",
    "BooleanValue",
    "CacheError",
    "CenterScan",
    "DMAError",
    "EnumerationValue",
    "EnvExperiment",
    "ExplicitScan",
    "GHz",
    "HasEnvironment",
    "Hz",
    "MHz",
    "MultiScanManager",
    "NoScan",
    "NumberValue",
    "PYONValue",
    "RTIOOverflow",
    "RTIOUnderflow",
    "RangeScan",
    "ScanObject",
    "Scannable",
    "StringValue",
    "TArray",
    "TBool",
    "TByteArray",
    "TBytes",
    "TFloat",
    "TInt32",
    "TInt64",
    "TList",
    "TNone",
    "TRange32",
    "TRange64",
    "TStr",
    "TTuple",
    "TVar",
    "TerminationRequested",
    "V",
    "W",
    "at_mu",
    "dB",
    "delay",
    "delay_mu",
    "host_only",
    "int32",
    "int64",
    "kHz",
    "kV",
    "kernel",
    "kernel_from_string",
    "mA",
    "mHz",
    "mV",
    "mW",
    "ms",
    "nW",
    "now_mu",
    "ns",
    "parallel",
    "portable",
    "ps",
    "rpc",
    "s",
    "sequential",
    "uA",
    "uV",
    "uW",
    "us",
]
