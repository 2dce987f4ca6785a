"""Add a fourth mode to the package, put it to use, and print what happened as JSON.

Run this as a script, with a lab folder as its argument. The mode must be added before the rest of
the package is imported, as it would be by one more line in `DEFAULT_MODES`.
"""

import dataclasses
import json
import sys
from pathlib import Path

import modcool_artiq
from modcool_artiq.model import modes

NAME = "rocking"
FREQUENCY = 4.2e6
ETA = 0.04
HEATING_RATE = 2.0
AXIAL_NBAR = 4.0
# The trap moves the mode by this many Hz, without telling the lab.
FREQUENCY_CHANGE = 6e3


def add_mode():
    new = modes.Mode(NAME, FREQUENCY, ETA, HEATING_RATE, at_axial_temperature=True)
    modes.DEFAULT_MODES = modes.Modes([*modes.DEFAULT_MODES.values(), new])
    modes.MODE_NAMES = tuple(modes.DEFAULT_MODES)


def describe(folder):
    """Return the mode's flat values in an ion file, in the lab's calibration and in the truth."""
    from modcool_artiq.emulator import load_ion

    file = folder / "ion.toml"
    file.write_text('base = "lab"\nrocking_eta = 0.06')
    lab = modcool_artiq.Lab(folder / "described", file, seed=1)
    truths = [lab.ion.parameters.rocking_frequency]
    lab.wait(3600)
    truths.append(lab.ion.parameters.rocking_frequency)
    return {
        "paper_ion": dataclasses.asdict(load_ion("paper")),
        "calibration": lab.calibration.flat_values(),
        "true_frequencies": truths,
    }


def cool(lab):
    """Plan the mode's cooling, and return what that does to the ion."""
    schedule = modcool_artiq.plan(AXIAL_NBAR, target=0.05, modes=NAME, calibration=lab.calibration)
    simulation = lab.simulate(schedule, 512)
    return {
        "modes_of_rounds": sorted({item.mode for item in schedule.rounds}),
        "initial_nbar": simulation.initial.nbar,
        "final_nbars": {name: state.nbar for name, state in simulation.modes.items()},
    }


def measure(lab):
    """Return the mode's sideband ratio at the Doppler limit, and after cooling."""
    options = {"mode": NAME, "initial_nbar": AXIAL_NBAR, "points": 3, "shots": 500}
    runs = {
        "doppler": lab.run("SidebandRatio", rounds=0, **options),
        "cooled": lab.run("SidebandRatio", modes=NAME, target=0.05, **options),
    }
    names = ("ok", "reason", "nbar", "nbar_err")
    return {key: {name: run.results[name] for name in names} for key, run in runs.items()}


def find_frequency(lab):
    """Move the mode, and return each mode's frequency after the lab has calibrated that one."""
    lab.ion.change(rocking_frequency=FREQUENCY + FREQUENCY_CHANGE)
    lab.run("AxialFrequency", mode=NAME)
    return {name: mode.frequency for name, mode in lab.calibration.modes.items()}


def main(folder):
    add_mode()
    lab = modcool_artiq.Lab(folder / "used", "paper", nbar=AXIAL_NBAR)
    report = {
        "described": describe(folder),
        "cooled": cool(lab),
        "measured": measure(lab),
        "calibrated_frequencies": find_frequency(lab),
    }
    print(json.dumps(report, default=lambda value: value.item()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
