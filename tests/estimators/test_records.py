"""subset-search on wrong records, and the excuses that those and breaks give a liar."""

import numpy as np
import pytest
from circuits import four_wire, site
from helpers import ALL_CHANNELS
from recordings import estimated, export, rms, scenario

import feederguard
from feederguard.estimators.subset_search.fitting import Fitter
from feederguard.estimators.subset_search.tuning import Tuning

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")


def findings(results):
    return results.summary["findings"].get("subset-search", {})


def named(results, since=0):
    return set(results.estimates.query(f"suspect and time_s >= {1800 * since}").bus)


def test_wrong_phases_are_named_in_findings_and_their_meters_are_not(tmp_path):
    told = scenario(four_wire(tmp_path / "street.dss", 7, 24, pv=0), 30)
    lie = {"kind": "bias", "meters": ["house12"], "value": 0.02}
    run = feederguard.run(told.replace({"reality.wrong_phase_share": 0.15, "attacks": [lie]}))
    results, late = estimated(told, run.folder), run.signals.time_s >= 24 * 1800
    for bus, phase in run.layout["true_phases"].items():
        assert any(f"bus {bus} is likely on phase {phase}" in text for text in findings(results))
    moved = {text.split()[1] for text in findings(results) if "feederguard calibrate" in text}
    assert moved == run.layout["true_phases"].keys()
    assert named(results, 24) == {"house12"}
    assert rms((results.estimates.vm_pu - run.signals.vm_pu)[late]) < 0.001


@pytest.mark.parametrize("homes", [1, 4])
def test_a_wrong_tap_is_believed_only_if_more_than_m_meters_show_it(tmp_path, homes):
    true = site(tmp_path / "true.dss", [1, 1.025, 0.975, 1.025, 1, 1, 1], homes)
    run = feederguard.run(scenario(true, 8, channels=ALL_CHANNELS))
    told = scenario(site(tmp_path / "told.dss", [1] * 7, homes), channels=ALL_CHANNELS)
    results = estimated(told, export(run))
    about_taps = [text for text in findings(results) if "the tap of" in text]
    assert [text.partition("transformer.")[2][:2] for text in about_taps] == ["t2", "t3", "t4"]
    assert all(("are false" in text) == (homes == 1) for text in about_taps)
    assert named(results, 4) == ({"b2_0", "b3_0", "b4_0"} if homes == 1 else set())
    errors = (results.estimates.vm_pu - run.signals.vm_pu)[run.signals.time_s >= 4 * 1800]
    assert (abs(errors).max() < 0.003) == (homes > 1)

    declared = estimated(told, export(run), **{"estimation.doubtful_taps": "all"})
    assert not named(declared)
    assert abs(declared.estimates.vm_pu - run.signals.vm_pu).max() < 0.003


def test_the_only_transformers_tap_is_named_beside_the_source(tmp_path):
    told = scenario(
        four_wire(tmp_path / "street.dss", 7, 8, pv=0), 2, **{"grid.source_band_pu": 0.002}
    )
    results = estimated(told, export(feederguard.run(told.replace({"reality.wrong_tap_share": 1}))))
    assert any("a wrong tap of transformer.station" in text for text in findings(results))
    assert not named(results)


@pytest.mark.slow
def test_worst_case_feigns_a_phase_where_that_pays(tmp_path):
    attack = {"kind": "worst-case", "trials": 2}
    changes = {
        "attacks": [attack],
        "estimation.methods": ["subset-search"],
        "meters.substation": True,
        "time.start": "2016-11-15T18:00:00",
    }
    street = four_wire(tmp_path / "street.dss", 7, 24, pv=0)
    run = feederguard.run(scenario(street, 13, channels=ALL_CHANNELS, **changes))
    feigned = [text.split()[1] for text in findings(run) if "is likely on phase" in text]
    assert set() < set(feigned) <= set(run.signals.bus[run.signals.attacked])


def test_a_large_customer_is_no_excuse_for_its_small_neighbours(tmp_path):
    told = scenario(
        site(tmp_path / "site.dss", [1] * 12, plant_kw=20_000), 4, channels=ALL_CHANNELS
    )
    table = export(feederguard.run(told.replace({"reality.line_factor": 1.6})))
    table.loc[table.bus == "m0", ["p_mw", "q_mvar"]] *= 1.002
    for liar in ("b1_0", "b6_0", "b12_0"):
        lied = table.assign(vm_pu=table.vm_pu - 0.05 * (table.bus == liar))
        results = estimated(told, lied, **{"loads.unmetered_share": 0.02})
        assert named(results) == {liar}
        assert results.estimates.query("bus == 'm0'").suspicion.max() < 5


def lane(folder, parents, phases):
    cable = "r1=0.32 x1=0.075 r0=1.2 x0=0.09 c1=0 c0=0 length=0.012"
    lines = ["New Circuit.lane basekv=0.416 r1=0.001 x1=0.009 r0=0.001 x0=0.009"]
    for k, (parent, phase) in enumerate(zip(parents, phases, strict=True)):
        lines.append(f"New Line.m{k} {'sourcebus' if parent < 0 else f'h{parent}'} h{k} {cable}")
        lines.append(f"New Load.h{k} phases=1 bus1=h{k}.{phase} kv=0.24 kw=1 vminpu=0.5")
    (path := folder / "lane.dss").write_text(
        "\n".join([*lines, "Set VoltageBases=[0.416]", "CalcV"])
    )
    return path


def test_a_breaks_witnesses_are_the_heard_meters_on_its_smaller_side(tmp_path):
    """Two outlets of twelve houses, all on one phase. The other outlet witnesses nothing."""
    knowledge = scenario(lane(tmp_path, [-1, *range(11), -1, *range(12, 23)], [1] * 24)).knowledge()
    breaks = Fitter(knowledge, Tuning()).hypotheses.breaks
    assert breaks.witnesses(np.ones(24, bool)).tolist() == [0, 1, 2, 3, 4, 5, 6, 5, 4, 3] * 2
    heard = ~np.isin(range(24), [1, 8, 9, 10])
    assert breaks.witnesses(heard).tolist()[:10] == [0, 1, 1, 2, 3, 4, 3, 2, 1, 1]


def test_silent_meters_do_not_make_three_liars_a_break(tmp_path):
    source = lane(tmp_path, [*range(-1, 14), 4, *range(15, 24)], [1, 2, 3] * 5 + [3] * 10)
    told = scenario(source, 6, channels=ALL_CHANNELS, **{"estimation.max_attacked": 3})
    table, liars = export(feederguard.run(told)), {"h22", "h23", "h24"}
    table["vm_pu"] += 0.02 * table.bus.isin(liars)
    table.loc[table.bus.isin([f"h{k}" for k in range(16, 22)]), "vm_pu"] = np.nan
    assert named(estimated(told, table), 3) == liars
