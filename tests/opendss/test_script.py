"""The reader of scripts: the language as people write it, and what a file must never do."""

import random
import re
import warnings

import numpy as np
import pytest
from circuits import four_wire, port_voltages, run_opendss

from feederguard.errors import FeederguardWarning, GridError, InputError
from feederguard.grid import load_feeder, power_flow
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.readers.opendss import circuit_files, read_opendss
from feederguard.grid.readers.opendss.script import vocabulary
from feederguard.grid.readers.opendss.script.reader import read_script

HEAD = """\
Clear
New Circuit.c basekv=0.4 bus1=a
New Line.l a b r1=0.1 x1=0.05 r0=0.3 x0=0.1 length=1
New Load.h bus1=b.1 phases=1 kv=0.23 kw=3 pf=1
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(more, name="Master.dss", head=HEAD):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(head + more)
        return path

    return write


def kw(path):
    return 1000 * read_opendss(path).elements["p_mw"].sum()


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("~kw=5", 5),
        ("m kw = 5 ! kw=6", 5),
        ("More kv=0.23 5//kw=6", 5),
        ("kw=5", 5),
        ("Load.H.kW=(2 3 * 1 -)", 5),
        ("load.h.kv=0.23 5", 5),
        ("Select Line.l\nSelect Load.h\n~ kw={5}", 5),
        ("Set object=Line.l\nSet object=Load.h\nh.kw=5", 5),
        ("ed object=Load.h,kw='5'", 5),
        ("/* Load.h.kw=5\nLoad.h.kw=6 */", 3),
        ("var @size=2.5 @place=b\nNew Load.g 1 @place.2 0.23 kw=(@size 2 *)", 8),
        ('New "Load.my house/2" like=h bus1=b.2', 6),
        ("New Load.h7 like=h bus1=b.2\nBatchEdit Load.^\\D$ kw=5", 8),
        ("Set AllowDuplicates=yes\nNew Load.h 1 b.2 0.23\n~ kw=5", 8),
        ("Solve loadmult=2 mode=snap", 6),
        ("Set maxiter=50 algo=newton tol=1e-6 markcap=y casename=x number=3", 3),
        ("New Load.g like=h bus1=b.2\nDisable Load.*\nEnable Load.g", 3),
        ("New Monitor.m Line.l 1 mode=1\n~ ppolar=no\nShow Voltages\nPlot 'open", 3),
    ],
)
def test_the_language(write, more, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FeederguardWarning)
        assert kw(write(more)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("more", "expected", "note"),
    [
        ("Solve mode=yearly number=8760", 3, "the solution in mode 'yearly' is not run"),
        ("Edit Load.h pf='' kw=5", 3, "ignores the rest of a line"),
        ("New Load.h kw=5", 5, "load.h is defined again"),
        ("Edit Load.gone kw=5", 3, "there is no such load"),
        ("Next", 3, "'next' is not run"),
        (HEAD + "~ kw=5", 5, "only the circuit that is defined last"),
    ],
)
def test_nothing_that_matters_is_left_out_in_silence(write, more, expected, note):
    with pytest.warns(FeederguardWarning, match=f"Master.dss, line 5: .*{note}"):
        assert kw(write(more)) == pytest.approx(expected)


def test_a_first_value_of_a_circuit_is_its_base_voltage(write):
    network = read_opendss(
        write("New Load.h 3 sourcebus 0.4", head="New Circuit.c .4 1.03\n")
    ).network
    assert network.slack_vm_pu.tolist() == [1.03] and network.node_kv[0] == pytest.approx(0.23094)


def test_files_are_found_as_on_windows(write):
    master = write("Redirect PARTS\\more.DSS\nCompile (parts\\Deep Down\\x)\nRedirect last.txt")
    parts = [
        write("Redirect ..\\SIZE.txt", "Parts/More.dss", ""),
        write("Load.h.kw=5", "size.txt", ""),
        write("New Load.g like=h bus1=b.2", "Parts/deep down/X.dss", ""),
        write("Load.g.kw=2\r\n", "Parts/deep down/last.txt", "\ufeff"),
    ]
    assert kw(master) == pytest.approx(7)
    assert circuit_files(master, movable=True) == [path.resolve() for path in (master, *parts)]
    with pytest.raises(GridError, match="line 5: an absolute path does not move"):
        circuit_files(write(f'Redirect "{parts[1]}"'), movable=True)
    write("", "Size.txt", "")
    with pytest.raises(GridError, match=r"More\.dss, line 1: 'SIZE\.txt' could be Size\.txt or"):
        read_opendss(write("Redirect parts/more.dss"))


@pytest.mark.parametrize(
    "line",
    [
        "Export Voltages out.csv",
        "expo powers",
        "Show Voltages\nDump\nFileEdit out.txt\nCloseDI",
        "Set DemandInterval=y DIVerbose=y Log=y Recorder=y TraceControl=y QueryLog=y\nSolve",
        "Set Editor=editor ShowExport=yes",
        "New Loadshape.s npts=2 mult=[1 2] action=dblsave\n~ qmax=1\n~ dblfile=() s",
        "New TShape.s npts=2 temp=[1 2] minterval=1 sngsave",
        "New EnergyMeter.m Line.l 1 save\nSolve\n~ act=zonedump",
        "New Monitor.m Line.l 1 0 save",
        "New Generator.g 1 b.2 0.23 1 dutystart=0 yes\nSolve",
        "New PVSystem.p 1 b.2 0.23 pmpp=1 kva=1 debug=true\nSolve",
    ],
)
@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
def test_what_only_writes_is_passed_over(write, tmp_path, line):
    path = write(line)
    given = " ".join(command.text for command in read_script(path).commands)
    assert not re.search(r"expo|show|dump|save|trace|log=|record|demand|editor|file", given.lower())
    assert read_opendss(path).ports.size and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dos echo hello", "the command 'doscmd' is not accepted"),
        ("Distribute kw=10", "the command 'distribute' is not accepted"),
        ("MakePosSeq", "the command 'makeposseq' is not accepted"),
        ("Solve datap=out", "the option 'datapath' is not accepted"),
        ("New Generator.g d=1 model.dll", "the property 'usermodel' is not accepted"),
        ("BatchEdit Storage..* dynadll=model", "the property 'dynadll' is not accepted"),
        ("Remove Line.l n 'usermodel'", "'editstring' is not accepted"),
        ("Load.h.kw='3 usermodel=x'", "the value '3 usermodel=x' is not accepted"),
        ("Load.h.kw=@size", "the variable @size has no value"),
        ("Line.l.phases=100000", "phases should be a whole number from 1 to 50"),
        ("Load.h.phases=11", "phases should be a whole number from 1 to 3"),
        ("New Load.g bus1=b" + ".1" * 200, ".* is no bus"),
        ("New Load.g bus1=b.1.-1", "'b.1.-1' is no bus"),
        ("Redirect C:\\feeder\\x.dss", ".*does not exist; give a path from the script's folder"),
        ("Redirect .", ".* is a folder"),
        ("Nwe Load.g", "unknown command 'Nwe'; did you mean 'new'"),
        ("Set loadmutl=2", "unknown option 'loadmutl'; did you mean 'loadmult'"),
        ("New Lode.g", "the element 'Lode.g' is not accepted.*did you mean 'load'"),
        ("New XYCurve.c xarray=[1 2]", "xarray needs npts before it"),
        ("Load.h.kw=NaN", "kw should be a finite number"),
        ("Load.h.kw==3", "cannot read"),
        ("Load.h.kw=much", "OpenDSS says: .*much"),
        ("New Loadshape.s npts=2 mult=(file=Master.dss)", ".*row 1: 'Clear' is no number"),
    ],
)
def test_refusals_name_file_line_and_cause(write, tmp_path, line, cause):
    with pytest.raises(GridError, match=f"Master.dss, line 5: {cause}") as caught:
        read_opendss(path := write(line))
    assert (caught.value.args[0].file, caught.value.args[0].place) == (str(path), "line 5")
    assert list(tmp_path.iterdir()) == [path]


def test_the_engine_has_no_property_that_we_have_not_judged():
    """A new release of OpenDSS could bring one that reaches a file or a library."""
    names = {name for names in vocabulary.properties().values() for name in names}
    reaching = {name for name in names if re.search("file|dll|(user|shaft)|trace|mapping", name)}
    assert reaching - vocabulary.LIBRARY_PROPERTIES == {
        *("csvfile", "pqcsvfile", "sngfile", "dblfile"),
        *("debugtrace", "memorymapping"),
    }


def restyle(line, rng):
    """The same command as someone else would write it."""
    words = re.findall(r"([\w%]+)=(\[[^]]*]|\S+)", line)
    if not line.startswith(("New", "~")) or not words:
        return line
    start = line[: line.index(f"{words[0][0]}=")].strip()
    text = rng.choice([start, start.upper(), start.replace("New ", "new object=")])
    for name, value in words:
        if value.startswith("[") or rng.random() < 0.2:
            opener, closer = rng.choice(["[]", "()", '""', "''", "{}"])
            value = opener + value.strip("[]").replace(" ", rng.choice([" ", ", ", "\t"])) + closer
        elif name in ("kw", "length") and rng.random() < 0.5:
            value = f"({value} 2 * 2 /)"
        name = {"length": "len", "linecode": "linec"}.get(name, name)
        text += rng.choice([" ", "  ", "\t", ", ", " ", " ! more below\n~ ", "\nmore "])
        text += rng.choice([name, name.upper()]) + rng.choice(["=", " = ", "= "]) + value
    return text + rng.choice(["", " ", " // kw=9", "\n/* kw=9\n*/"])


def solved(path):
    feeder = load_feeder(str(path))
    p_mw, q_mvar, generation = ConstantProfiles(feeder).at(0)
    return feeder, power_flow(feeder).solve(p_mw - generation, q_mvar, None, generation + 0j).vm_pu


@pytest.mark.parametrize("seed", range(8))
def test_any_style_gives_the_same_circuit(tmp_path, seed):
    rng, plain = random.Random(seed), four_wire(tmp_path / "plain.dss", seed, 4, laws=True)
    lines = [restyle(line, rng) for line in plain.read_text().splitlines()]
    (path := tmp_path / "styled.dss").write_bytes("\r\n".join(lines).encode())
    feeder, vm_pu = solved(path)
    np.testing.assert_allclose(vm_pu, port_voltages(run_opendss(plain), feeder), rtol=0, atol=1e-6)


def damage(text, rng):
    """A slip of the hand: something lost, doubled, swapped or stray."""
    parts = re.split(r"([ =.\n\[\]])", text)
    here, there = (rng.randrange(len(parts)) for _ in range(2))
    stray = ["", "0", "-1", "1e9", "x", ",", "=", "(", "]", '"', "!", "~", "\n", "é", "|", "nan"]
    parts[here] = rng.choice([parts[there], parts[here] * 2, rng.choice(stray), rng.choice(stray)])
    return "".join(parts)


def check_damaged(folder, seed):
    """Returns whether the file was read without a word, in which case it must be right."""
    text = four_wire(folder / "whole.dss", seed, 3, laws=True).read_text()
    (path := folder / f"{seed}.dss").write_text(damage(text, random.Random(seed)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            feeder, vm_pu = solved(path)
        except InputError as error:
            assert path.name in str(error)
            return False
    if any(warning.category is FeederguardWarning for warning in caught):
        return False
    np.testing.assert_allclose(vm_pu, port_voltages(run_opendss(path), feeder), rtol=0, atol=1e-6)
    return True


def test_a_damaged_file_is_read_right_or_refused(tmp_path):
    assert 10 < sum(check_damaged(tmp_path, seed) for seed in range(60)) < 50
