"""What the plot of a run says, read from the figure's texts."""

import pytest
from matplotlib.text import Text

from modcool_artiq import read_results
from modcool_artiq.analysis import plots, run_plot


@pytest.fixture
def texts(monkeypatch):
    def of(results):
        figures = []
        monkeypatch.setattr(plots, "save_figure", lambda figure, _: figures.append(figure))
        run_plot.plot_results(results, "unused.png")
        return " ".join(" ".join(text.get_text() for text in figures[0].findobj(Text)).split())

    return of


def test_a_calibration_shows_its_values_or_why_it_has_none(emulated_lab, texts, monkeypatch):
    run = read_results(emulated_lab("paper").run("RepumpTime").file)
    assert "repump_time = " in texts(run) and "not ok" not in texts(run)
    run.datasets.update({"results.ok": False, "results.reason": "the ion was lost"})
    assert "not ok: the ion was lost" in texts(run) and "repump_time = " not in texts(run)
    # A scan that was taken again gives way to the first scans of the run.
    again = {k.replace("pump_397", "pump_397_2"): v for k, v in run.datasets.items()}
    run.datasets.update(again | {"scan.pump_397_2.index": 9})
    monkeypatch.setattr(run_plot, "_MOST_PANELS", 2)
    assert all(text in texts(run) for text in ("2 of 3 scans", "repump 854", "pump 397 2"))


def test_cooling_shows_the_scan_of_its_tail(emulated_lab, texts):
    run = emulated_lab("ideal", nbar=3).run("ModularCooling", rounds=1, points=7, shots=100)
    assert run.results["initial_nbar_err"] == run.results["nbar_fit_err"][0]
    shown = texts(read_results(run.file))
    assert "red sideband 1" in shown and "p0: at least" in shown
