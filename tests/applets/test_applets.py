"""The applets, from the live datasets of a run to what they draw."""

import importlib.util

import numpy as np
import pytest
from master import HOST, Master

from modcool_artiq import Lab
from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.applets import cooling, scan
from modcool_artiq.applets.base import redraw
from modcool_artiq.experiments.loop import live


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A lab after one run, and every live dataset that the run has broadcast, in order."""
    lab, seen = Lab(tmp_path_factory.mktemp("lab"), "ideal", nbar=2), []
    lab.broadcasts.watcher = lambda key, value: seen.append((key, value))
    ticks = iter(range(10**6))
    with pytest.MonkeyPatch.context() as patch:  # Each reading of the clock takes 0.1 s.
        patch.setattr(live, "time", type("Clock", (), {"monotonic": lambda: next(ticks) / 10}))
        lab.run("ModularCooling", rounds=2, initial_nbar=2, points=7, shots=60, strategy="paper")
    return lab, seen


def drawn(applet, datasets):
    figure = new_figure(5, 4)
    redraw(figure, applet.draw, datasets)
    return figure


def test_a_run_offers_each_applet_once(watched):
    requests = watched[0].dashboard.requests
    assert [(service, args[0], options) for service, args, options in requests] == [
        ("create_applet", name, {"group": "modcool"}) for name in ("Scan", "Cooling")
    ]
    for _, (_, command), _ in requests:
        assert importlib.util.find_spec(command.removeprefix("${python} -m "))


def test_the_scan_applet_shows_the_counts_the_fit_and_the_run_id(watched):
    lab = watched[0]
    (axes,), last = drawn(scan, lab.broadcasts).axes, lab.runs[0].scans[2]
    assert "ModularCooling, RID 0 (emulated ideal ion" in axes.get_title()
    assert axes.containers[0].lines[0].get_ydata() == pytest.approx(last.bright / 60)
    assert axes.lines[-1].get_ydata() == pytest.approx(lab.runs[0].datasets["scan.round_2.fit_y"])
    shown = float(axes.get_legend().texts[0].get_text().split()[2])
    assert shown == pytest.approx(lab.runs[0].results["nbar_fit"][-1], abs=0.01)


def test_the_cooling_applet_shows_nbar_with_its_intervals_and_the_run_id(watched):
    lab = watched[0]
    (axes,), results = drawn(cooling, lab.broadcasts).axes, lab.runs[0].results
    points, _, (bars,) = axes.containers[0].lines
    assert "RID 0" in axes.get_title()
    assert list(points.get_ydata()) == pytest.approx(results["nbar_fit"])
    ends = np.array(bars.get_segments())[:, :, 1].T
    assert ends == pytest.approx(np.array([results["nbar_fit_low"], results["nbar_fit_high"]]))


def test_half_finished_runs_are_drawn_too(watched):
    first = dict(reversed(watched[1]))
    assert None in first[cooling.DATASET]["nbar_fit"]
    assert first[f"{live.PREFIX}.progress"]["done"] < first[f"{live.PREFIX}.progress"]["total"]
    assert drawn(scan, first).axes and drawn(cooling, first).axes


@pytest.mark.parametrize(
    ("datasets", "note"), [({}, "Waiting for a run"), ({scan.DATASET: 3}, "Cannot draw")]
)
def test_missing_or_foreign_datasets_give_a_note(datasets, note):
    figure = drawn(scan, datasets)
    assert not figure.axes
    assert note in figure.texts[0].get_text()


_SPY = """
from modcool_artiq.applets import base, scan

def draw(figure, datasets):
    from artiq.applets.simple import QtWidgets

    scan.draw(figure, datasets)
    figure.canvas.draw()
    print(figure.axes[0].get_title(), figure.canvas.grab().width())
    QtWidgets.QApplication.quit()

base.run(draw, scan.DATASET)
"""


@pytest.mark.artiq
def test_an_applet_follows_a_real_master_in_artiqs_qt(watched, tmp_path, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    (tmp_path / "spy.py").write_text(_SPY)
    with Master(tmp_path) as master:
        master.datasets.set(scan.DATASET, watched[0].broadcasts[scan.DATASET])
        ports = [f"--port-{name}={master.ports[name]}" for name in ("notify", "control")]
        said = master.tool("spy", "--server", HOST, *ports)
    assert "ModularCooling, RID 0" in said
    assert int(said.split()[-1]) > 100
