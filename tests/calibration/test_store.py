"""Stored values: history, rolling back, health, warnings, `modcool status` and the applets."""

import json

import pytest

from modcool_artiq import InputError, Lab
from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.applets import health, history
from modcool_artiq.calibration.store import MAX_HISTORY, Store
from modcool_artiq.model.upkeep import UPKEEP

NAME = "axial_frequency"


class Datasets(dict):
    def get_dataset(self, key, default, archive):
        return self.get(key, default)

    def set_dataset(self, key, value, persist, **options):
        assert persist
        self[key] = value


@pytest.fixture
def datasets():
    return Datasets()


@pytest.fixture
def store(datasets):
    store = Store(datasets, "modcool", {})
    for rid in (1, 2, 3):
        store.put(NAME, 1e6 + rid, 40.0, 100.0 * rid, rid)
    store.confirm(NAME, 1e6 + 3, 300.0)
    return store


def test_rolling_back_walks_into_the_past_and_forgets_nothing(store, datasets):
    assert [store.roll_back(NAME, 400).rid for _ in range(2)] == [2, 1]
    with pytest.raises(InputError, match=r"no value from RID 7.*1, 2, 3"):
        store.roll_back(NAME, 400, 7)
    assert store.current().axial_frequency == 1e6 + 1
    assert store.roll_back(NAME, 400, 3).value == 1e6 + 3
    assert store.health_of(NAME, 400).state == "unchecked"
    datasets[f"modcool.calibration.{NAME}"] = 2e6
    assert store.roll_back(NAME, 500).value == store.current().axial_frequency == 1e6 + 3
    assert [entry.rid for entry in store.history(NAME)] == [1, 2, 3, 2, 1, 3, 3]


def test_health_follows_time_doubts_and_edits(store, datasets):
    def state(now):
        found = store.health_of(NAME, now)
        return found.state, found.age, found.rid

    lifetime = UPKEEP[NAME].lifetime
    assert state(299 + lifetime) == ("ok", lifetime - 1, 3)
    assert state(301 + lifetime) == ("stale", lifetime + 1, 3)
    store.doubt(NAME, "failed", "no signal")
    assert state(310) == ("failed", 10, 3)
    store.confirm(NAME, 1e6 + 3, 5000)
    assert state(5000) == ("ok", 0, 3)
    datasets[f"modcool.calibration.{NAME}"] = 2e6
    assert state(5000) == ("unchecked", None, None)
    assert store.health_of("eta", 0).state == "nominal"


def test_history_is_bounded(store, datasets):
    key = f"modcool.history.{NAME}"
    stored = json.loads(datasets[key])
    datasets[key] = json.dumps({**stored, "history": stored["history"][:1] * MAX_HISTORY})
    store.put(NAME, 2e6, 1, 0, 9)
    assert len(store.history(NAME)) == MAX_HISTORY and store.history(NAME)[-1].rid == 9


def test_format_1_stays_readable():
    entry = '{"value": 0.05, "error": 0.001, "unit": "", "time": 9.0, "rid": 4, "restored": false}'
    verdict = '{"value": 0.05, "time": 10.0, "state": "ok", "note": ""}'
    sample = {
        "modcool.calibration.eta": 0.05,
        "modcool.history.eta": f'{{"format_version": 1, "history": [{entry}]}}',
        "modcool.verdict.eta": f'{{"format_version": 1, "verdict": {verdict}}}',
    }
    found = Store.reading(sample).health_of("eta", 12.0)
    assert (found.state, found.age, found.error, found.rid) == ("ok", 2, 0.001, 4)
    assert Store.reading(sample, emulated=True).health_of("eta", 12.0).state == "nominal"


@pytest.mark.parametrize("kind", ["history", "verdict"])
def test_damaged_or_newer_datasets_are_named(store, datasets, kind):
    key = f"modcool.{kind}.{NAME}"
    good = datasets[key]
    for bad in (good[:-5], 3, "[]", good.replace("300.0", '"noon"')):
        datasets[key] = bad
        with pytest.raises(InputError, match=f"{key} is damaged"):
            store.health(0)
    datasets[key] = good.replace('"format_version": 1', '"format_version": 2')
    with pytest.raises(InputError, match="upgrade"):
        store.health(0)


def test_cooling_warns_of_stale_values_unless_the_data_sheet_is_exact(emulated_lab, caplog):
    def warning(lab):
        caplog.clear()
        run = lab.run("ModularCooling", rounds=0, initial_nbar=2, points=4, shots=2, checks=False)
        assert run.datasets["calibration_warning"] in caplog.text
        return run.datasets["calibration_warning"]

    assert warning(emulated_lab("ideal", nbar=2)) == ""
    lab = emulated_lab("lab", nbar=2)
    assert warning(lab).startswith("nominal: threshold, ")
    for name in UPKEEP:
        value = getattr(lab.calibration, name)
        lab.store.put(name, value, 0.0, lab.now(), 1)
        lab.store.confirm(name, value, lab.now())
    assert warning(lab) == ""
    lab.wait(1000)
    assert warning(lab) == "stale: carrier_frequency, axial_frequency"


def test_status_lists_plots_and_sees_a_roll_back(modcool, modcool_json, tmp_path):
    assert {value["state"] for value in modcool_json("status")["values"]} == {"nominal"}
    assert not list(tmp_path.iterdir())
    lab = Lab(tmp_path, "ideal")
    for rid, value in ((5, 1.70012e6), (6, 1.8e6)):
        lab.store.put(NAME, value, 43.0, lab.now(), rid)
        lab.store.confirm(NAME, value, lab.now())
        lab.wait(1800)
    assert "1.800000 ± 0.000043 MHz    6  30 min  15 min    stale" in modcool("status")[1]
    modcool_json("run", "RollBack", f"value={NAME}")
    status = modcool_json("status", "--history", NAME, "--plot", "history.png")
    assert [entry["rid"] for entry in status["history"]] == [5, 6, 5] and not status["ok"]
    assert Lab(tmp_path, "ideal").calibration.axial_frequency == 1.70012e6
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")
    for bad in (("--history", "axial"), ("--dir", "absent"), ("--dataset-db", "history.png")):
        code, _, error = modcool("status", *bad)
        assert code == 2 and bad[1] in error


def test_applets_show_ages_failures_and_histories(store, datasets):
    store.doubt("eta", "failed", "no signal")
    figure = new_figure(5, 4)
    health.draw(figure, datasets)
    (axes,) = figure.axes
    assert any(text.get_text().startswith("stale, ") for text in axes.texts)
    assert axes.get_xlabel() == "no signal"
    figure.clear()
    history.draw(figure, datasets)
    (axes,) = figure.axes
    assert axes.lines[0].get_ydata() * 1e6 == pytest.approx(
        [1e6 + n for n in (1, 2, 3, 3)], abs=0.1
    )
