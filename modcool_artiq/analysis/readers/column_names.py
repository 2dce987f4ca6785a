"""The usual names of a lab's columns and datasets, the most telling first."""

# By the SI unit of the scanned quantity.
X = {
    "": ("beta", "x"),
    "s": ("pulse time", "pulse length", "pulse duration", "duration", "time", "t", "tau", "x"),
    "Hz": ("frequency", "freq", "detuning", "delta", "offset", "f", "x"),
}
X["s"] += ("times", "durations", "probe time")
X["Hz"] += ("frequencies", "freqs", "detunings")
WAIT = ("waiting time", "wait time", "wait", "delay", "delay time", "heating time", *X["s"])

PROBABILITY = (
    *("probability", "prob", "p", "fraction", "population", "percent", "percentage"),
    *("probabilities", "probs", "populations"),
)
BRIGHT = ("bright", "bright counts", "bright shots", "n bright")
DARK = ("dark", "dark shots", "n dark")
P_BRIGHT = ("p bright", "bright probability", "probability bright", "bright fraction", "p s")
P_DARK = (
    *("p dark", "dark probability", "probability dark", "dark fraction", "p d"),
    *("excitation", "excitation probability", "p excited", "p exc"),
)
VALUE = (
    *("mean counts", "average counts", "avg counts", "counts mean", "mean photons", "fluorescence"),
    *("signal", "mean", "average", "value", "y"),
)
ERROR = (
    *("err", "error", "errors", "standard error", "std err", "std error", "sem", "uncertainty"),
    *("sigma", "error bar", "y err", "y error", "dy"),
)
SHOTS = ("shots", "n shots", "num shots", "repetitions", "reps", "repeats", "trials", "total", "n")
COUNTS = ("photons", "photon counts", "pmt counts", "counts", "count")
OCCURRENCES = ("occurrences", "occurrence", "events", "histogram")
# These mean occurrences only beside photon counts that do not repeat.
TALLY = ("frequency", "freq", "shots", "number", "n", "counts", "count", "weight")
NBAR = ("nbar", "n bar", "mean n", "n mean", "phonons", "quanta", "occupation", "n", "y")
SIDEBAND_FORMS = (
    *("{}", "p {}", "{} sideband", "{} probability", "{} bright", "bright {}"),
    *("{} excitation", "excitation {}"),
)
SIDEBANDS = {"red": ("red", "rsb"), "blue": ("blue", "bsb")}


def errors_of(name: str) -> tuple[str, ...]:
    """Return the names that the error of the column `name` may have."""
    forms = (form for word in ERROR[:9] for form in (f"{name} {word}", f"{word} {name}"))
    return (*forms, f"d {name}", f"delta {name}") if name else ()
