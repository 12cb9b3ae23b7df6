"""Figures show what the tables hold, also for long runs and on any network."""

import gc
import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from report.folders import part, repeated

import feederguard
from feederguard.errors import ResultsError
from feederguard.report import Results, write_report
from feederguard.report.diagram import Diagram
from feederguard.report.run import series, view
from feederguard.report.run.tally import METERS
from feederguard.report.schematic import schematic


def trace(figure, name, role="line"):
    return next(t for t in figure.data if t.name == name and t.meta["role"] == role)


def test_the_voltage_plot_is_the_stored_data(attacked):
    results = Results(attacked)
    figure, signals = results.plot(), results.signals.query("bus == 4")
    estimates = results.estimates.query("bus == 4 and method == 'subset-search'")
    assert figure.layout.yaxis.title.text == "Voltage at bus 4 (pu)"
    assert figure.layout.xaxis.title.text.endswith("(min)")
    assert trace(figure, "true").x == pytest.approx(signals["time_s"] / 60)
    for name, values in {
        "true": signals["vm_pu"],
        "true with no attack": results.twin.query("bus == 4")["vm_pu"],
        "reported": signals["reported_vm_pu"],
        "subset-search estimate": estimates["vm_pu"],
    }.items():
        assert trace(figure, name).y == pytest.approx(values.tolist(), abs=1e-5)
    outline = [*estimates["vm_low_pu"], *estimates["vm_high_pu"][::-1]]
    assert trace(figure, "guaranteed interval", "interval").y[:-1] == pytest.approx(
        outline, abs=1e-5
    )
    window, low, high = figure.layout.shapes
    assert (window.x0, window.x1, low.y0, high.y0) == (5, 15, 0.9, 1.1)
    assert trace(figure, "oracle estimate").visible == "legendonly"
    assert trace(results.plot(2, "oracle"), "oracle estimate").visible is True


def test_the_leading_picture_has_the_unattacked_voltage_and_volts(attacked):
    results = Results(attacked)
    figure = results.plot_grid()
    for name, table in {"no attack": results.twin, "under attack": results.signals}.items():
        high, low = (t.y for t in figure.data if t.name == name and t.mode == "lines")
        ends = table.groupby("time_s")["vm_pu"].agg(["max", "min"]).to_numpy().T
        np.testing.assert_allclose([high, low], ends, atol=1e-5)
    in_volts = np.multiply(figure.layout.yaxis.range, 400)
    assert figure.layout.yaxis2.range == pytest.approx(in_volts)


def test_a_port_is_chosen_by_bus_and_phase(by_phase):
    results = Results(by_phase)
    assert results.plot().layout.yaxis.title.text == "Voltage at bus house2, phase b (pu)"
    stored = results.signals.query("bus == 'house2' and phase == 'c'")["vm_pu"].tolist()
    assert trace(results.plot("HOUSE2", phase="C"), "true").y == pytest.approx(stored, abs=1e-5)
    with pytest.raises(ResultsError, match="has no phase 'ab'; it has a, b and c"):
        results.plot("house2", phase="ab")
    marks = {t.name: set(t.customdata or ()) for t in results.plot_feeder().data}
    phases = results.signals.groupby("bus")["phase"].agg(lambda own: "".join(own.unique()))
    for phase in "abc":
        assert marks[f"phase {phase}"] == set(phases.index[phases == phase])
    assert (marks["trusted"], marks["silent"]) == ({"house5"}, {"house6"})


def test_a_large_grid_keeps_the_lines_that_matter(attacked, monkeypatch):
    monkeypatch.setattr(view, "MAX_LINES", 2)
    results = Results(attacked)
    kept = view.View(results).series.ports.tolist()
    assert (len(kept), 3 in kept) == (2, True)
    bus = min({*range(6)} - {*kept}) + 1
    stored = results.signals.query(f"bus == {bus}")["vm_pu"].tolist()
    assert trace(results.plot(bus), "true").y == pytest.approx(stored, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_one_line_covers_every_branch_and_nothing_else(seed):
    def cells(corners):
        return {
            (x, y)
            for (x0, y0), (x1, y1) in pairwise(2 * np.array(corners))
            for x in range(min(x0, x1), max(x0, x1) + 1)
            for y in range(min(y0, y1), max(y0, y1) + 1)
        }

    rng = np.random.default_rng(seed)
    branches = [(int(rng.integers(max(n - 6, 0), n)), n) for n in range(1, 60)]
    layout = {"nodes": 60, "slack_nodes": [0], "buses": []}
    wire = Diagram(layout | {"branches": [{"from": a, "to": b} for a, b in branches]}).traces()[0]
    at = schematic(60, [0], branches).places
    elbows = (cells([at[a], (at[a][0], at[b][1]), at[b]]) for a, b in branches)
    assert cells(list(zip(wire["x"], wire["y"], strict=True))[:-1]) == set().union(*elbows)


def test_a_long_line_is_drawn_short_with_every_customer_apart():
    rng = np.random.default_rng(0)
    customers = rng.choice(range(1, 400), 30, replace=False).tolist()
    layout = {
        "nodes": 400,
        "slack_nodes": [0],
        "branches": [{"from": n - 1 if n % 40 else n // 2, "to": n} for n in range(1, 400)],
        "buses": [{"bus": n, "node": n, "customer": n in customers} for n in range(400)],
    }
    dots = Diagram(layout).dots(customers, "", {})
    assert len(set(zip(dots["x"], dots["y"], strict=True))) == 30
    assert max(dots["x"]) < 80


def test_off_scale_readings_are_marked_and_leave_the_axis_alone(absurd):
    figure = Results(absurd).plot(2)
    low, high = figure.layout.yaxis.range
    assert 0.8 < low < high < 1.2
    marks = trace(figure, "reported", "off")
    assert marks.x == (1, 1.5, 2, 2.5)
    assert marks.marker.symbol == ("triangle-up",) * 2 + ("triangle-down",) * 2
    assert trace(figure, "reported", "lone").x == (4,)


def test_the_other_plots_are_the_stored_data(attacked):
    results = Results(attacked)
    marked = {
        t.name: t.customdata for t in results.plot_feeder("oracle").data if t.visible is not False
    }
    assert marked["attacked"] == marked["suspected by oracle"] == (4,)
    (cells,) = (t for t in results.plot_suspects("oracle").data if t.visible)
    assert list(cells.z[cells.y.index("bus 4")]) == [0] * 5 + [series.FOUND] * 10 + [0] * 5
    signals = results.signals
    lies = (signals["reported_vm_pu"] - signals["vm_pu"]).abs().groupby(signals["time_s"]).max()
    assert results.plot_errors().data[0].y == pytest.approx(lies.tolist(), rel=1e-5)
    (taps,) = (t for t in results.plot_operator().data if t.name.startswith("Tap"))
    assert list(taps.y) == results.operator["tap_position"].tolist()
    assert min(taps.y) < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.plot(99), "bus 99 is no customer; choose from 1, 2"),
        (lambda r: r.plot(methods=["subset"]), "did you mean 'subset-search'"),
        (lambda r: r.plot_suspects("raw"), "'raw' named no suspects"),
        (lambda r: r.plot_errors(), "no truth"),
        (lambda r: r.plot_operator(), "no operator"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why(recorded, call, message):
    with pytest.raises(ResultsError, match=message):
        call(Results(recorded))


def test_plotting_does_not_keep_a_temporary_folder_alive():
    results = feederguard.run({"grid": {"source": "line:5"}, "time": {"duration_s": 60}})
    results.plot_suspects()
    folder = results.folder
    gc.disable()
    try:
        del results
        assert not folder.exists()
    finally:
        gc.enable()


def test_thinning_keeps_the_extremes_of_every_group(attacked, tmp_path):
    folder = repeated(attacked, tmp_path / "long", 500)
    signals = pd.read_parquet(folder / "signals.parquet")
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.8, 1.2, len(signals))
    signals["reported_vm_pu"] = np.where(rng.random(len(signals)) < 0.3, np.nan, noise)
    signals.to_parquet(folder / "signals.parquet", row_group_size=7001)
    shown = view.View(Results(folder))
    thinned = shown.series
    groups = signals.groupby([signals["time_s"] // (60 * thinned.stride), "bus"])["reported_vm_pu"]
    pairs = thinned.voltages["reported", ""].reshape(-1, 2, 6)
    np.testing.assert_array_equal(pairs.min(axis=1), groups.min().unstack())
    np.testing.assert_array_equal(pairs.max(axis=1), groups.max().unstack())
    assert shown.tally.marks[METERS].attacked.tolist() == [0, 0, 0, 5000, 0, 0]
    drawn = np.array(trace(Results(folder).plot(3), "reported").y, float)
    assert np.nanmax(drawn) == pytest.approx(groups.max().unstack()[3].max(), abs=1e-5)
    assert "thinned: of every 7 steps (7 min)" in part(folder, "main")
    assert "thinned" not in part(attacked, "main")


def test_size_and_memory_do_not_grow_with_the_run(attacked, tmp_path):
    sizes, peaks = [], []
    for times in (450, 2700):
        folder = repeated(attacked, tmp_path / str(times), times)
        tracemalloc.start()
        assert view.View(Results(folder)).series.stride > 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(write_report(folder).stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("seed", range(20))
def test_no_wire_of_a_schematic_touches_a_node_that_it_does_not_join(seed):
    rng = np.random.default_rng(seed)
    nodes, slacks = int(rng.integers(5, 80)), int(rng.integers(1, 4))
    branches = [(int(rng.integers(max(n - 6, 0), n)), n) for n in range(slacks, nodes)]
    branches += [(int(a), int(b)) for a, b in rng.integers(nodes, size=(3, 2)) if a != b]
    drawing = schematic(nodes + 1, range(slacks), branches)  # the last node is an island
    at = [tuple(place) for place in drawing.places.tolist()]
    assert len(set(at)) == nodes + 1
    assert set(map(frozenset, drawing.tree + drawing.ties)) == set(map(frozenset, branches))
    for a, b in drawing.tree:
        for (x0, y0), (x1, y1) in pairwise([at[a], (at[a][0], at[b][1]), at[b]]):
            touched = {n for n, (x, y) in enumerate(at) if x0 <= x <= x1 and y0 <= y <= y1}
            assert touched <= {a, b}
