"""What the reader does with each command, option, class and property of OpenDSS.

Whatever is in none of these tables is refused. The names themselves, and their order, which
decides what an abbreviation or a position means, come from the installed engine.
"""

from functools import cache

from feederguard.grid.readers.opendss.confinement import confined
from feederguard.grid.readers.opendss.engine import Lease, new_engine


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


PLAIN_COMMANDS = {
    "allocateloads": (),
    "buildy": (),
    "calcvoltagebases": (),
    "init": (),
    "makebuslist": (),
    "reconductor": ("line1", "line2", "linecode", "geometry", "editstring", "nphases"),
    "reduce": ("",),
    "remove": ("elementname", "keepload", "editstring"),
    "reprocessbuses": (),
    "setkvbase": ("bus", "kvll", "kvln"),
    "setloadandgenkv": (),
}
"""Commands that only change the circuit in memory, with their parameters."""

DISPLAY_COMMANDS = _names(
    """? _showcontrolqueue about addbusmarker allpceatbus allpdeatbus buscoords calcincmatrix
    calcincmatrix_o calclaplacian cktlosses classes cleanup clearbusmarkers closedi comhelp
    comparecases currents di_plot dump export exportoverloads exportvviolations fileedit formedit
    get giscoords help interpolate latlongcoords losses nodediff nodelist panel phaselosses plot
    powers pstcalc puvoltages quit refine_buslevels relcalc rotate sample seqcurrents seqpowers
    seqvoltages setbusxy show summary top totalpowers totals userclasses uuids variable varnames
    varvalues vdiff visualize voltages wait yearlycurves ysc zsc zsc012 zsc10 zscrefresh"""
)
"""Commands that show, export or draw something, and leave the circuit as it is."""

STEPPING_COMMANDS = _names(
    """_docontrolactions _initsnap _samplecontrols _solvedirect _solvenocontrol _solvepflow
    capacity finishtimestep next updatestorage"""
)
"""Commands that run a study step by step. They are left out, with a warning."""

CIRCUIT_OPTIONS = _names(
    """%growth algorithm allocationfactors basefrequency cfactors cktmodel controlmode
    defaultbasefrequency defaultdaily defaultyearly earthmodel frequency genmult keeplist keepload
    loadmodel loadmult longlinecorrection maxcontroliter maxiterations miniterations
    numallociterations pricecurve pricesignal reduceoption tolerance voltagebases year zmag
    zonelock"""
)
"""Options of ``Set`` and ``Solve`` that OpenDSS is given."""

REFUSED_OPTIONS = {
    "datapath": "it makes a folder; remove it, as files are found from the script's own folder",
}
"""The other options steer reports, plots and studies, and are passed over."""

CLASSES = _names(
    """autotrans capacitor capcontrol cndata dynamicexp energymeter espvlcontrol expcontrol fault
    fuse gendispatcher generator growthshape indmach012 invcontrol isource line linecode
    linegeometry linespacing load loadshape monitor priceshape pvsystem reactor recloser regcontrol
    relay sensor spectrum storage storagecontroller swtcontrol tcc_curve transformer tsdata tshape
    vsource wiredata xfmrcode xycurve"""
)
LIBRARY_CLASSES = _names(
    """cndata dynamicexp growthshape linecode linegeometry linespacing loadshape priceshape
    spectrum tcc_curve tsdata tshape wiredata xfmrcode xycurve"""
)
"""Data that elements refer to. A second ``New`` of the same name is an ordinary edit."""

CUSTOMER_CLASSES = _names("generator indmach012 load pvsystem storage")

BUILT_IN = {
    "growthshape": _names("default"),
    "loadshape": _names("default"),
    "spectrum": _names("default defaultload defaultgen defaultvsource linear pwm6 dc6"),
    "tcc_curve": _names("a d tlink klink uv1547 ov1547 mod_inv very_inv ext_inv definite"),
}
"""Objects that every engine starts with."""

LIBRARY_PROPERTIES = _names("dynadata dynadll shaftdata shaftmodel userdata usermodel")
"""These load a program library."""

KEPT_ACTIONS = {"loadshape": "n", "energymeter": "ar", "tshape": "", "priceshape": ""}
"""In these classes, ``action`` also writes files: the first letters of the actions that do not."""

COUNT_LIMITS = {
    "npts": 10_000_000,
    "numharm": 1000,
    "maxiterations": 100_000,
    "maxcontroliter": 100_000,
    "miniterations": 1000,
    "numallociterations": 1000,
    "numsteps": 1000,
    "seasons": 1000,
    **dict.fromkeys(("phases", "nphases", "nconds", "windings"), 50),
}
"""OpenDSS sets memory or time aside for these without asking whether they make sense."""


@cache
@confined
def commands_and_options() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """All commands, and all options of ``Set``, in lower case and in OpenDSS's order."""
    lease = Lease()
    executive = new_engine(lease).Executive
    return (
        tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands())),
        tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions())),
    )


@cache
@confined
def properties() -> dict[str, tuple[str, ...]]:
    """The properties of each accepted class, in lower case and in OpenDSS's order."""
    lease, found = Lease(), {}
    dss = new_engine(lease)
    dss.Text.Command("new circuit.names")
    for kind in CLASSES:
        try:
            dss.Text.Command(f"new {kind}.blank")
        except dss.DSSException:  # a control misses its element, but exists
            dss.Circuit.SetActiveClass(kind)
            dss.ActiveClass.Name("blank")
        found[kind] = tuple(name.lower() for name in dss.Element.AllPropertyNames())
    return found
