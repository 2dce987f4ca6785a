"""Hours of the `lab` ion's drift, with Autocalibrate on the scheduler and with no recalibration."""

import dataclasses
import tempfile
from collections import Counter

import numpy as np
from calibration import ALLOWED_LOSS, ground_state, parser

from modcool_artiq import Lab
from modcool_artiq.analysis.plots import new_figure, save_figure
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.experiments import Autocalibrate

HOUR = 3600.0


class Timed(Autocalibrate):
    """Notes how much of the timeline it takes."""

    def run(self) -> None:
        began = self.apparatus.now()
        super().run()
        self.busy = self.apparatus.now() - began


def plot(rows: np.ndarray, perfect: float, title: str, file: str) -> None:
    hours, kept, left, carrier, axial = rows.T
    figure = new_figure(7, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    label = f"within {ALLOWED_LOSS} of perfect knowledge"
    top.axhspan(perfect - ALLOWED_LOSS, perfect, color="0.85", label=label)
    top.plot(hours, kept, "C0o-", markersize=3, label="Autocalibrate on the scheduler")
    top.plot(hours, left, "C3s-", markersize=3, label="no recalibration")
    top.set(ylabel="True P(0)", title=title)
    bottom.plot(hours, (carrier - carrier[0]) / 1e3, "C2", label="carrier frequency")
    bottom.plot(hours, (axial - axial[0]) / 1e3, "C4", label="axial frequency")
    bottom.set(xlabel="Hours since the first calibration", ylabel="Drift (kHz)")
    for axes in (top, bottom):
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    save_figure(figure, file)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--hours", type=float, default=8)
    options.add_argument("--interval", type=float, default=300, help="Autocalibrate's, in seconds")
    options.add_argument("--samples", type=int, default=24)
    options.add_argument("--plot", metavar="FILE")
    args = options.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder, "lab", seed=args.seed)
        lab.run(Timed, interval=args.interval)
        began, first = lab.now(), dataclasses.asdict(lab.calibration)
        perfect = ground_state(lab.ion.parameters, data_sheet_values(lab.ion.parameters), args)
        print("hours  scheduled  left alone")
        for hours in np.linspace(0, args.hours, args.samples + 1):
            lab.wait(max(began + hours * HOUR - lab.now(), 0))
            ion, values = lab.ion.parameters, dataclasses.asdict(lab.calibration)
            kept, left = ground_state(ion, values, args), ground_state(ion, first, args)
            rows.append((hours, kept, left, ion.carrier_frequency, ion.axial_frequency))
            print(f"{hours:5.2f}  {kept:9.3f}  {left:10.3f}", flush=True)
        share = sum(run.experiment.busy for run in lab.runs) / (lab.now() - began)
    outcomes = Counter(o for run in lab.runs[1:] for o in run.group("results.step").values())
    table = np.array(rows)
    kept, left = table[:, 1:3].min(axis=0)
    print(f"P(0): perfect {perfect:.3f}, lowest scheduled {kept:.3f}, lowest left alone {left:.3f}")
    print(
        f"{len(lab.runs)} runs took {share:.1%} of the time, the first included: {dict(outcomes)}"
    )
    if args.plot:
        title = f"{args.rounds} {args.strategy} rounds on the emulated lab ion, seed {args.seed}"
        plot(table, perfect, title, args.plot)


if __name__ == "__main__":
    main()
