"""The usual names of a lab's columns and datasets, by which `modcool fit` finds its data.

Where a file has several names of one list, the earliest in the list is taken. Letter case, spaces
and punctuation do not matter, so "p s" also matches the heading "P(S)". A shot is one repetition of
an experiment, and ends with the ion read as bright or dark.
"""

_PULSE_LENGTH = (
    *("pulse time", "pulse length", "pulse duration", "duration", "time", "t", "tau", "x"),
    *("times", "durations", "probe time"),
)
_FREQUENCY = (
    *("frequency", "freq", "detuning", "delta", "offset", "f", "x"),
    *("frequencies", "freqs", "detunings"),
)
# The names of the scanned quantity, by its SI unit. The one without a unit is β, the displacement
# in phase space that a thermometry scan varies.
X = {"": ("beta", "x"), "s": _PULSE_LENGTH, "Hz": _FREQUENCY}
# The names of the waiting time in a measurement of the heating rate.
WAIT = ("waiting time", "wait time", "wait", "delay", "delay time", "heating time", *_PULSE_LENGTH)

# A probability with one of these names is in percent, unless the file states a unit.
PERCENT = ("percent", "percentage")
# A probability with one of these names is that of the bright state, unless the user gives --dark.
PROBABILITY = (
    *("probability", "prob", "p", "fraction", "population", *PERCENT),
    *("probabilities", "probs", "populations"),
)
# These name the state. "p s" is P(S), of the bright S level, and "p d" is P(D), of the dark D
# level.
P_BRIGHT = ("p bright", "bright probability", "probability bright", "bright fraction", "p s")
P_DARK = (
    *("p dark", "dark probability", "probability dark", "dark fraction", "p d"),
    *("excitation", "excitation probability", "p excited", "p exc"),
)

# Numbers of shots.
BRIGHT = ("bright", "bright counts", "bright shots", "n bright")
DARK = ("dark", "dark shots", "n dark")
SHOTS = ("shots", "n shots", "num shots", "repetitions", "reps", "repeats", "trials", "total", "n")

# Mean photon counts. They are never taken for probabilities, even if they all lie between 0 and 1.
MEAN_PHOTONS = (
    *("mean counts", "average counts", "avg counts", "counts mean", "mean photons"),
    "fluorescence",
)
# Means of any sort.
VALUE = (*MEAN_PHOTONS, "signal", "mean", "average", "value", "y")
# The mean number of motional quanta, n̄.
NBAR = ("nbar", "n bar", "mean n", "n mean", "phonons", "quanta", "occupation", "n", "y")

# The names of error bars. These words may also stand before or after the name of their value.
_ERROR_WORDS = (
    *("err", "error", "errors", "standard error", "std err", "std error", "sem", "uncertainty"),
    "sigma",
)
ERROR = (*_ERROR_WORDS, "error bar", "y err", "y error", "dy")

# The photons of single shots, and how often each number of them occurred.
COUNTS = ("photons", "photon counts", "pmt counts", "counts", "count")
OCCURRENCES = ("occurrences", "occurrence", "events", "histogram")
# These vaguer names mean occurrences only if the photon counts look like the bins of a histogram,
# such as 0, 1, 2, 3, and not like single shots, such as 0, 31, 0, 28.
PERHAPS_OCCURRENCES = ("frequency", "freq", "shots", "number", "n", "counts", "count", "weight")
# These may number the shots, or the bins of a histogram.
INDEX = ("n", "k", "bin")

_SIDEBAND_WORDS = {"red": ("red", "rsb"), "blue": ("blue", "bsb")}
_SIDEBAND_FORMS = ("{}", "p {}", "{} sideband", "{} probability", "{} bright", "bright {}")
_EXCITATION_FORMS = ("{} excitation", "excitation {}")


def of_sideband(colour: str) -> tuple[str, ...]:
    """Return the names of the outcome on the "red" or the "blue" sideband."""
    forms = _SIDEBAND_FORMS + _EXCITATION_FORMS
    return tuple(form.format(word) for word in _SIDEBAND_WORDS[colour] for form in forms)


def errors_of(name: str) -> tuple[str, ...]:
    """Return the names that the error of the column `name` may have, such as "p err" for "p"."""
    if not name:
        return ()
    found = []
    for word in _ERROR_WORDS:
        found += [f"{name} {word}", f"{word} {name}"]
    return (*found, f"d {name}", f"delta {name}")
