"""Loading grids by name and from files, and refusing files that would run code."""

import json
import logging
import pickle
import random
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandapower as pp
import pandapower.networks
import pytest

from feederguard.errors import FeederguardWarning, GridError, LimitError, MissingExtraError
from feederguard.grid.readers.pandapower import files
from feederguard.grid.readers.pandapower.sources import load_net

# pandapower 2.14 wrote data/pandapower_2.*: a tapped transformer with a controller, two lines, two
# loads and a generator, with coordinates. These are the voltages that the same release computed.
DATA = Path(__file__).parent / "data"
VM_PU_IN_2 = [1.02, 0.9893056789663173, 0.97695842357128, 0.9672659609185756]


@pytest.fixture(scope="module")
def net():
    return load_net(str(DATA / "pandapower_2.json"))


@pytest.fixture
def document(net):
    return json.loads(pp.to_json(net))


@pytest.fixture
def marker(tmp_path, monkeypatch):
    """The file that importing the module `marker_module` creates."""
    path = tmp_path / "marker"
    (tmp_path / "marker_module.py").write_text(f"open({str(path)!r}, 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield path
    sys.modules.pop("marker_module", None)


MARKER_OBJECT = {"_module": "marker_module", "_class": "Anything", "_object": "{}"}


def save(tmp_path, document):
    path = tmp_path / "grid.json"
    path.write_text(json.dumps(document))
    return str(path)


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.tolist()


def test_named_grid_in_any_letter_case():
    net = load_net("PandaPower: Simple_Four_Bus_System")
    assert pp.toolbox.nets_equal(net, pandapower.networks.simple_four_bus_system())


@pytest.mark.parametrize(
    "name",
    ["from_json", "runpp", "create_empty_network", "sorted_from_json", "os", "__builtins__", ""],
)
def test_only_constructors_are_reached(name):
    with pytest.raises(GridError, match="not one of pandapower's example grids"):
        load_net(f"pandapower:{name}")


def test_misspelt_name_gets_a_suggestion():
    with pytest.raises(GridError, match="did you mean 'create_cigre_network_lv'"):
        load_net("pandapower:create_cigre_netwrk_lv")


@pytest.mark.slow
def test_random_grid_is_repeatable_and_leaves_the_generator_alone():
    cables = []
    for seed in (1, 2):
        random.seed(seed)
        state = random.getstate()
        cables.append(
            load_net("pandapower:create_kerber_vorstadtnetz_kabel_1").line.std_type.tolist()
        )
        assert random.getstate() == state
    assert cables[0] == cables[1]


@pytest.mark.slow
def test_simbench_keeps_profiles_and_hands_out_copies():
    pytest.importorskip("simbench")
    first = load_net("SimBench:1-lv-rural1--0-sw")
    assert len(first.profiles["load"]) == 366 * 96
    first.load["p_mw"] = 0.0
    first.profiles.clear()
    second = load_net("simbench:1-LV-rural1--0-sw")
    assert second.load.p_mw.min() > 0
    assert "load" in second.profiles
    with pytest.raises(GridError, match="not a SimBench code; did you mean '1-LV-rural3--0-sw'"):
        load_net("simbench:1-LV-rural3-0-sw")


def test_missing_simbench_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(MissingExtraError, match=r"pip install .*\[simbench\]"):
        load_net("simbench:1-LV-rural1--0-sw")


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_files_of_pandapower_2_load_quietly(suffix, caplog, recwarn):
    level = logging.getLogger("pandapower").level
    with caplog.at_level(logging.INFO):
        net = load_net(str(DATA / f"pandapower_2.{suffix}"))
    assert not caplog.records
    assert [warning.category for warning in recwarn] == [FeederguardWarning]
    assert "controllers are not run" in str(recwarn[0].message)
    assert logging.getLogger("pandapower").level == level
    assert net.bus.name[2] == "Müller"
    assert voltages(net) == pytest.approx(VM_PU_IN_2, abs=1e-9)


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_files_of_pandapower_3_load(net, tmp_path):
    (tmp_path / "GRID.JSON").write_text(pp.to_json(net), encoding="utf-16")
    pp.to_excel(net, str(tmp_path / "grid.xlsx"))
    for name in ("GRID.JSON", "grid.xlsx"):
        assert voltages(load_net(str(tmp_path / name))) == pytest.approx(VM_PU_IN_2, abs=1e-9)


@pytest.mark.parametrize(
    "versions", [{"version": "99.0.0"}, {"format_version": "3.99.0"}], ids=["release", "format"]
)
def test_newer_file_is_refused(document, tmp_path, versions):
    document["_object"].update(versions)
    with pytest.raises(GridError, match=r"newer pandapower.*--upgrade"):
        load_net(save(tmp_path, document))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", (DATA / "pandapower_2.json").read_bytes()[:9000], "is truncated"),
        ("a.xlsx", (DATA / "pandapower_2.xlsx").read_bytes()[:9000], "is damaged"),
        ("a.json", b"", "is empty"),
        ("a.json", b"time_s,bus", "not valid JSON"),
        ("a.json", b"[1, 2]", "not a pandapower grid"),
        ("a.json", b'{"bus": 3}', "not a pandapower grid"),
        ("a.json", b"[" * 100_000, "is damaged"),
        ("a.csv", b"bus", r"must end in \.dss, \.json or \.xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_file_gets_a_plain_message(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(GridError, match=message):
        load_net(str(tmp_path / name))


def test_other_bad_sources(document, tmp_path):
    openpyxl.Workbook().save(tmp_path / "empty.xlsx")
    document["_object"]["line"] = 7
    for source, message in [
        (tmp_path / "absent.json", "does not exist"),
        (tmp_path, "is a folder"),
        ("pandapwer:case9", "not a grid source"),
        (tmp_path / "empty.xlsx", "not a pandapower grid"),
        (save(tmp_path, document), "'line' is not a table"),
    ]:
        with pytest.raises(GridError, match=message):
            load_net(str(source))


@pytest.mark.parametrize("name", ["grid.p", "grid.PKL", "grid.json", "grid.xlsx"])
@pytest.mark.parametrize("protocol", [0, 1, 2, 5])
def test_pickle_is_refused_unread(tmp_path, name, protocol):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "marker"), "w")

    (tmp_path / name).write_bytes(pickle.dumps({"bus": Marker()}, protocol))
    with pytest.raises(GridError, match="is a pickle"):
        load_net(str(tmp_path / name))
    assert not (tmp_path / "marker").exists()


def as_entry(content):
    content["extra"] = MARKER_OBJECT


def as_function(content):
    content["extra"] = {"_module": "marker_module", "_class": "function", "_object": "open"}


def in_a_cell(content):
    table = json.loads(content["bus"]["_object"])
    table["data"][0][table["columns"].index("name")] = MARKER_OBJECT
    content["bus"]["_object"] = json.dumps(table)


def behind_a_key_that_only_pandas_reads_as_module(content):
    in_a_cell(content)
    content["bus"]["_object"] = content["bus"]["_object"].replace('_module":', '_module\\ud800":')


def in_a_nested_net(content):
    content["extra"] = {
        "_module": "pandapower.auxiliary",
        "_class": "pandapowerNet",
        "_object": json.dumps({"bus": MARKER_OBJECT}),
    }


@pytest.mark.parametrize(
    "plant",
    [
        as_entry,
        as_function,
        in_a_cell,
        behind_a_key_that_only_pandas_reads_as_module,
        in_a_nested_net,
    ],
)
def test_json_cannot_import_a_module(document, marker, tmp_path, plant):
    plant(document["_object"])
    with pytest.raises(GridError):
        load_net(save(tmp_path, document))
    assert not marker.exists()


def test_the_marker_works_when_pandapower_reads_the_file_unscreened(document, marker):
    as_entry(document["_object"])
    with pytest.raises(AttributeError):
        pp.from_json_string(json.dumps(document))
    assert marker.exists()


def test_table_cannot_point_to_another_file(document, tmp_path):
    (tmp_path / "other.json").write_text(document["_object"]["bus"]["_object"])
    document["_object"]["bus"]["_object"] = str(tmp_path / "other.json")
    with pytest.raises(GridError, match="damaged"):
        load_net(save(tmp_path, document))


def test_controllers_are_left_out_unread(document, marker, tmp_path):
    document["_object"]["controller"] = MARKER_OBJECT
    assert load_net(save(tmp_path, document)).controller.empty
    assert not marker.exists()


def test_workbook_cannot_import_a_module(marker, tmp_path):
    workbook = openpyxl.load_workbook(DATA / "pandapower_2.xlsx")
    sheet = workbook.create_sheet("characteristic")
    sheet.append([None, "object"])
    sheet.append([0, json.dumps(MARKER_OBJECT)])
    workbook.save(tmp_path / "grid.xlsx")
    with pytest.raises(GridError, match=r"Python object \(marker_module.Anything\)"):
        load_net(str(tmp_path / "grid.xlsx"))
    assert not marker.exists()


def test_limits(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(files.MAX_GRID_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20_000_000))
    workbook = openpyxl.load_workbook(DATA / "pandapower_2.xlsx")
    workbook["bus"]["XFD50000"] = 1
    workbook.save(tmp_path / "sparse.xlsx")
    for name in ("huge.json", "bomb.xlsx", "sparse.xlsx"):
        with pytest.raises(LimitError, match="more than the limit"):
            load_net(str(tmp_path / name))
