"""Each term of the proofs by itself. With known powers and no readings, one uncertainty alone makes
the interval. It must hold the truths at that uncertainty's ends, and be little wider."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from circuits import four_wire
from intervals.networks import network, substations
from scipy import sparse

from feederguard.grid import Feeder, load_feeder
from feederguard.grid.readers.description import Description
from feederguard.grid.solvers.choice import model_flow
from feederguard.intervals.assumptions import SIDES, Assumptions
from feederguard.intervals.general import design, model_error, patches, response
from feederguard.intervals.general.certificates import design_certificates
from feederguard.intervals.islands import find_islands
from feederguard.intervals.prover import Prover

BOTH = pytest.mark.parametrize("kind", ["substations", "two sources", "services"])


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("circuits")
    return cache(lambda kind: network(kind, 0, folder, 8)[0])


@cache
def tapped(feeder, name, ratio):
    return feeder.with_taps({name: ratio})


def loads(feeder, factor=1.0):
    return factor * np.array([feeder.total(column, "load") for column in ("p_mw", "q_mvar")]).T


def solve(feeder, power, tap_pu=0.0, solver="nodal"):
    flow = model_flow(feeder, solver, constant_power=True)
    return flow.solve(*power.T, feeder.network.slack_vm_pu + tap_pu)


def assume(feeder, power, /, **changes):
    """Perfect meters that never lie, a fixed source and known powers."""
    nobody, bounds = np.zeros(feeder.size, bool), power[:, :, None].repeat(2, axis=2)
    return replace(Assumptions(0, 0, 0, ~nobody, nobody, (True,) * 3, bounds, 0.0), **changes)


def prove(feeder, assumed, readings=None, tap_pu=0.0, substation=None, bounds=None):
    readings = np.full((3, feeder.size), np.nan) if readings is None else readings
    bounds = assumed.power if bounds is None else bounds
    return (
        Prover([feeder], assumed).prove(assumed.claims(readings, bounds, tap_pu, substation)).vm_pu
    )


def designed(feeder, assumed):
    return design_certificates(feeder, np.ones(feeder.network.size, bool), assumed)


def check(ends, truths, spare=0.0, most_pu=2e-4):
    """The ends hold all truths, and pass them by at most ``spare`` times their largest spread."""
    hull = np.c_[np.min(truths, axis=0), np.max(truths, axis=0)]
    beyond = (ends - hull) * SIDES
    assert beyond.min() >= 0
    assert beyond.max() <= spare * np.diff(hull).max() + most_pu


@BOTH
@pytest.mark.parametrize("factor", [1.5, -1.5])
def test_known_powers_give_the_power_flow(grid, kind, factor):
    feeder, power = grid(kind), loads(grid(kind), factor)
    check(prove(feeder, assume(feeder, power), tap_pu=0.02), [solve(feeder, power, 0.02).vm_pu])


@pytest.mark.parametrize("factor", [1.5, -1.5])
@pytest.mark.parametrize(
    ("kind", "place"),
    [
        *product(["substations"], range(3)),
        ("parallel substations", 1),
        *product(["services"], range(5)),
    ],
)
def test_a_doubtful_tap(grid, kind, place, factor):
    feeder, power = grid(kind), loads(grid(kind), factor)
    tap = list(feeder.taps.values())[place]
    truths = [solve(tapped(feeder, tap.name, end), power).vm_pu for end in (tap.low, tap.high)]
    check(prove(feeder, assume(feeder, power, doubtful_taps=(tap,))), truths, 0.3)


@pytest.mark.parametrize("bounded", [None, "_MOST_CURRENTS", "_MOST_VOLTAGES"])
@pytest.mark.parametrize("kind", ["substations", "parallel substations", "services"])
def test_taps_that_are_known_to_be_wrong(grid, monkeypatch, kind, bounded):
    """A range of one position leaves no width in which a missing term could hide."""
    feeder, power = grid(kind), loads(grid(kind), 1.5)
    ratios = {
        name: tap.ratio * (1.05, 0.96)[k % 2] for k, (name, tap) in enumerate(feeder.taps.items())
    }
    taps = tuple(replace(feeder.taps[name], low=at, high=at) for name, at in ratios.items())
    if bounded:
        monkeypatch.setattr(model_error, bounded, 0)
    assumed = assume(feeder, power, doubtful_taps=taps, power_error_mw=len(bounded or ""))
    true_pu = solve(feeder.with_taps(ratios), power).vm_pu
    check(prove(feeder, assumed), [true_pu], most_pu=0.06 if bounded else 5e-4)


def test_a_wrong_tap_under_lindistflow(grid):
    feeder, power = grid("substations"), loads(grid("substations"))
    tap = replace(feeder.taps["trafo 0"], low=1.05, high=1.05)
    true_pu = solve(tapped(feeder, tap.name, 1.05), power, solver="lindistflow").vm_pu
    check(prove(feeder, assume(feeder, power, doubtful_taps=(tap,), lossless=True)), [true_pu])


@pytest.mark.parametrize("kind", ["substations", "services"])
def test_a_controlled_tap_may_move_with_the_load_within_a_window(grid, kind):
    feeder, power = grid(kind), loads(grid(kind))
    tap = replace(next(iter(feeder.taps.values())), controlled=True)
    bounds = np.sort(power[:, :, None] * SIDES)
    assumed = assume(feeder, power, doubtful_taps=(tap,), averaged=True, power=bounds)
    for sign in SIDES:
        states = ((tap.low, sign), (tap.high, -sign))
        flows = [solve(tapped(feeder, tap.name, end), side * power) for end, side in states]
        readings = np.array([np.full(feeder.size, np.nan), *0 * power.T])
        check(
            prove(feeder, assumed, readings), [(flows[0].vm_pu + flows[1].vm_pu) / 2], most_pu=0.2
        )


@pytest.mark.parametrize("kind", ["substations", "mesh", "services"])
@pytest.mark.parametrize("usual", [1, 0.05])
def test_the_lines_tolerance(grid, kind, usual):
    """The second design is for a twentieth of the step's powers."""
    feeder, power = grid(kind), loads(grid(kind))
    truths = [solve(feeder.with_line_factors(factor), power).vm_pu for factor in (0.9, 1.1)]
    assumed = assume(feeder, usual * power, impedance_tolerance=0.1)
    check(
        prove(feeder, assumed, bounds=assume(feeder, power).power), truths, 10 if usual < 1 else 2
    )


@pytest.mark.parametrize("kind", ["substations", "services"])
def test_unmetered_power(grid, kind):
    feeder, power = grid(kind), loads(grid(kind))
    last, turns = np.arange(feeder.size)[:, None] == feeder.size - 1, np.arange(12) * np.pi / 6
    truths = [solve(feeder, power + 0.004 * last * [np.cos(t), np.sin(t)]).vm_pu for t in turns]
    check(prove(feeder, assume(feeder, power, unmetered_mva=0.004)), truths, 1.5)


@BOTH
@pytest.mark.parametrize("read", ["powers", "voltages"])
def test_means_of_loads_and_sources_that_swing_together(grid, kind, read):
    feeder, power = grid(kind), loads(grid(kind))
    assumed = assume(feeder, power, averaged=True, power=np.sort(power[:, :, None] * SIDES))
    for sign in SIDES:
        flows = [solve(feeder, side * power, 0.1 * sign * side) for side in SIDES]
        true_pu = (flows[0].vm_pu + flows[1].vm_pu) / 2
        readings = np.array([true_pu, *0 * power.T])
        readings[0, :: 1 if read == "powers" else 2] = np.nan
        check(prove(feeder, assumed, readings), [true_pu], most_pu=0.06)


def test_each_phase_of_a_source_may_swing_by_itself(grid):
    feeder = grid("services")
    power, own = loads(feeder, 0), feeder.network
    moments = []
    for side in SIDES:
        swung = replace(
            own, slack_phasor=own.slack_phasor * (1 + 0.1 * side * np.array([1, -1, 0]))
        )
        true = feeder.of(Description(feeder.name, swung, feeder.ports, feeder.elements))
        moments.append(solve(true, power).vm_pu)
    assumed = assume(feeder, power, averaged=True)
    check(prove(feeder, assumed), [np.mean(moments, axis=0)], most_pu=0.01)


@pytest.mark.parametrize("most_far", [0, 1, 80])
def test_patches_give_the_power_flow(grid, monkeypatch, most_far):
    for name, value in {"_ONE_PATCH": 0, "_CORE": 12, "_MOST_FAR": most_far}.items():
        monkeypatch.setattr(patches, name, value)
    feeder, power = grid("services"), loads(grid("services"))
    tap = replace(feeder.taps["transformer.t0"], low=1.05, high=1.05)
    assumed = assume(feeder, power, doubtful_taps=(tap,), power_error_mw=most_far + 1)
    true_pu = solve(tapped(feeder, tap.name, 1.05), power).vm_pu
    check(prove(feeder, assumed), [true_pu], most_pu=0.002 if most_far > 1 else 0.05)


@pytest.mark.parametrize(
    ("kind", "branch", "doubtful"),
    [
        ("substations", "trafo 1", "trafo 1"),
        ("substations", "trafo 2", "trafo 2"),
        ("substations", "line 1", "trafo 2"),
        ("parallel substations", "trafo 3", "trafo 3"),
        ("parallel substations", "line 1", "trafo 3"),
        ("services", "transformer.t0", "transformer.t0"),
    ],
)
def test_a_meter_on_any_branch_gives_the_level_and_the_power_beyond_it(
    grid, kind, branch, doubtful
):
    """One power is known only from that meter, and the source's level too."""
    feeder, power = grid(kind).with_meters_on([branch]), loads(grid(kind))
    tap = replace(feeder.taps[doubtful], low=1.05, high=1.05)
    true = tapped(grid(kind), doubtful, 1.05).with_meters_on([branch])
    flow = solve(true, power, 0.03)
    assumed = assume(feeder, power, substation_error=0.0, doubtful_taps=(tap,))
    beyond = 1 if doubtful in ("trafo 1", "transformer.t0") else -1
    assumed.power[beyond] += 0.004 * SIDES
    ends = prove(feeder, assumed, substation=true.substations.measure(flow.potentials))
    check(ends, [flow.vm_pu], most_pu=0.003 if kind == "services" else 0.001)


@cache
def weak_line(kind, r_factor=1.0, x_factor=1.0):
    """One load and a ward behind two lines side by side, or behind a ring of three."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 1.0)
    pp.create_ext_grid(net, buses[0])
    starts, ends = ([0, 1, 0], [1, 2, 2]) if kind == "ring" else ([0, 1, 1], [1, 2, 2])
    pp.create_lines_from_parameters(net, starts, ends, 1, 0.1 * r_factor, 0.1 * x_factor, 0, 1)
    pp.create_load(net, buses[2], 0.1, -0.1)
    pp.create_ward(net, buses[1], 0.02, 0.01, 0, 0)
    return Feeder.from_net(net)


@pytest.mark.parametrize("kind", ["ring", "parallel"])
def test_r_and_x_may_err_in_opposite_directions(kind):
    """At a leading power factor, the errors then add up and the drops themselves cancel."""
    feeder = weak_line(kind)
    power = loads(feeder)
    truths = [solve(weak_line(kind, 1 + e, 1 - e), power).vm_pu for e in (-0.3, 0.3)]
    check(prove(feeder, assume(feeder, power, impedance_tolerance=0.3)), truths, 1.0)


@pytest.mark.parametrize("kind", ["ring", "parallel"])
@pytest.mark.parametrize("tolerance", [0.0, 0.3])
def test_unmetered_power_at_the_lowest_voltage(kind, tolerance):
    feeder = weak_line(kind)
    power, true = 0 * loads(feeder), weak_line(kind, 1 + tolerance, 1 + tolerance)
    true_pu = solve(true, power + 0.6 / (1 + tolerance) * 0.5**0.5).vm_pu
    assumed = assume(
        feeder, power, unmetered_mva=0.6 / (1 + tolerance), impedance_tolerance=tolerance
    )
    check(prove(feeder, assumed), [true_pu], most_pu=0.5)


def test_the_substations_error_is_a_share_of_the_true_apparent_power(grid):
    feeder = grid("substations")
    assumed = assume(feeder, loads(feeder), substation_error=0.1, power_error_mw=0.01)
    error = 0.01 + 0.1 * 2**0.5
    read = np.array([[1.0], [1 - error], [1 - error]])
    claims = assumed.claims(np.ones((3, feeder.size)), assumed.power, 0.0, read)
    assert claims.substation[0, 1:, 1] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize(
    ("kind", "usual", "tap_pu"),
    [("services", 1.0, 0.0), ("services", 0.1, 0.0), ("parallel substations", 1.0, 0.3)],
)
def test_the_linear_model_with_its_slack_holds_the_true_phasors(
    grid, monkeypatch, kind, usual, tap_pu, coarse
):
    """From the true currents alone. In the coarse model, all that may be left out is."""
    if coarse:
        monkeypatch.setattr(design, "_NEGLIGIBLE_TAP_PU", 0.07)
        for name, value in {"_WEAK": 0.003, "_MOST_CURRENTS": 1, "_CHUNK": 7}.items():
            monkeypatch.setattr(model_error, name, value)
    feeder, power = grid(kind), loads(grid(kind), 2)
    taps = tuple(replace(tap, low=1.05, high=1.05) for tap in feeder.taps.values())
    flow = solve(feeder.with_taps({tap.name: 1.05 for tap in taps}), power, tap_pu)
    assumed = assume(feeder, usual * power, doubtful_taps=taps)
    model = designed(feeder, assumed)
    voltage, box = model.response.voltage @ flow.potentials, model.box()
    current = (flow.power / voltage).conj()
    box.current[:], box.source[:] = np.c_[current.real, current.imag][..., None], 0
    box.source[0], box.source[model.response.taps] = (
        1 + tap_pu,
        model.response.compensation.tap_range,
    )
    model.bound_voltages(box)
    errors, chosen = model.response.compensation, model._errors.variables
    quantity = (errors.quantity @ flow.potentials - errors.offset).real
    true = (errors.tap_range[errors.tap_of, 0] * quantity)[chosen]
    of_voltages = chosen < len(quantity) / 2
    ends = box.source[model.response.source_variables :][of_voltages]
    check(ends + 1e-8 * SIDES, [true[of_voltages]], most_pu=0.03 if coarse else 1e-3)
    parts = np.c_[voltage.real, voltage.imag].ravel()
    check(box.voltage.reshape(-1, 2), [parts], most_pu=np.inf if coarse else 2e-3)


def test_slacks_grow_with_the_largest_variable(grid):
    feeder = grid("mesh")
    assumed = assume(feeder, loads(feeder), source_band_pu=0.01)
    model = designed(feeder, assumed)

    def growth(current_pu, level_pu):
        box = model.box()
        box.current[:], box.source[:] = 0, feeder.network.slack_vm_pu + level_pu
        box.current[0, 0] = current_pu
        return model.bound_variables(box, box.all, 0, None)

    assert growth(0, 0) == 1
    assert growth(0, -0.33) == pytest.approx(3, rel=1e-3)
    assert growth(1, 0) == pytest.approx(1 / np.hypot(*loads(feeder)[0]), rel=0.1)


@pytest.mark.parametrize("liars", [0, 2, 9])
@pytest.mark.parametrize("sign", SIDES)
def test_every_kind_of_certificate_has_the_grown_slack(grid, liars, sign):
    """With over eight liars there are no pools, and with fewer they have the last word."""
    feeder, power = grid("mesh"), loads(grid("mesh"), 2)
    flow = solve(feeder.with_line_factors(1 + 0.1 * sign), power)
    assumed = assume(feeder, power / 20, impedance_tolerance=0.1, liars=liars)
    readings = np.array([flow.vm_pu, *power.T])
    check(
        prove(feeder, assumed, readings, bounds=assume(feeder, power).power),
        [flow.vm_pu],
        most_pu=0.02,
    )


@pytest.mark.parametrize("kind", ["substations", "two sources"])
@pytest.mark.parametrize("lie", [(0, -0.3), (0, 0.3), (1, 1.0), (2, 1.0), None])
def test_a_meter_that_is_known_to_be_false_leaves_the_others_honest(grid, kind, lie):
    """It is refuted by its voltage, by either power, or in advance."""
    feeder, power = grid(kind), loads(grid(kind))
    true_pu = solve(feeder, power).vm_pu
    assumed = assume(feeder, power, liars=1, source_band_pu=0.01)
    readings = np.array([true_pu, *power.T])
    readings[0, :-2] = np.nan
    readings[0, -1] += 0.004
    if lie:
        readings[lie[0], -1] += lie[1]
    claims = assumed.claims(readings, assumed.power)
    claims.refuted[-1] = lie is None
    (island,), _ = find_islands(feeder, assumed)
    found = island.enclose(claims)
    assert np.flatnonzero(found.refuted).tolist() == [feeder.size - 1]
    check(found.vm[-2:-1], [true_pu[-2:-1]])


def test_metered_branches_serve_a_tree_that_is_not_the_first():
    net = substations(np.random.default_rng(0))
    pp.create_ward(net, net.load.bus.iloc[-1], 0.01, 0.01, 0, 0)
    second = pp.create_buses(net, 3, 0.4)
    pp.create_lines(net, second[:-1], second[1:], 0.03, "NAYY 4x50 SE")
    pp.create_load(net, second[-1], 0.01)
    pp.create_ext_grid(net, second[0])
    feeder = Feeder.from_net(net).with_meters_on(["trafo 2", "line 2", "line 8"])
    power, flow = loads(feeder), solve(feeder, loads(feeder), 0.03)
    assumed = assume(feeder, power, substation_error=0.0)
    assumed.power[-2:] += 0.02 * SIDES
    check(
        prove(feeder, assumed, substation=feeder.substations.measure(flow.potentials)),
        [flow.vm_pu],
        most_pu=0.001,
    )


@pytest.mark.parametrize("earthed", [False, True])
def test_unmetered_power_may_be_at_a_bus_with_no_customer(tmp_path, earthed):
    path = four_wire(tmp_path / "street.dss", 0, 2)
    stray = "New Load.stray bus1=pole2.1 phases=1 kv=0.23 kw=1\n" * earthed
    path.write_text(path.read_text().replace("Set VoltageBases", stray + "Set VoltageBases"))
    feeder = load_feeder(str(path))
    own = feeder.network
    places = response._connections(feeder, np.ones(own.size, bool)).toarray()
    at_pole = places[:, own.node_bus == list(own.bus_names).index("pole1")]
    phases, neutral = np.eye(4)[:3], np.eye(4)[3]
    between = (phases[[0, 0, 1]] - phases[[1, 2, 2]]) / 3**0.5
    expected = np.r_[between, phases - neutral, phases[: 3 * earthed]]
    found = at_pole[at_pole.any(axis=1)].real
    np.testing.assert_allclose(np.unique(found, axis=0), np.unique(expected, axis=0))


def test_a_moving_taps_errors_are_those_of_any_moment(grid):
    feeder = grid("services")
    taps = [replace(tap, controlled=k == 1) for k, tap in enumerate(feeder.taps.values())]
    model = designed(feeder, assume(feeder, loads(feeder), doubtful_taps=tuple(taps[1:3])))
    mean, moment = model.box(), model.box()
    for box, current_pu in ((moment, 0.003), (mean, 0.0)):
        box.current[:], box.source[:], box.source[0] = current_pu * SIDES, 0, 1
        model.bound_variables(box, box.all, 0, None if box is moment else moment)
    moves = model.response.compensation.tap_of[model._errors.variables] == 0
    own, always = (np.diff(box.source[-len(moves) :]).ravel() for box in (mean, moment))
    np.testing.assert_allclose(own[moves], always[moves])
    assert own[~moves].sum() < 0.5 * always[~moves].sum()


@pytest.mark.parametrize("weak", [1e-5, 1.0])
def test_the_slack_of_unmetered_power_on_a_ring_of_uncertain_lines(monkeypatch, weak):
    """At 0.5 pu it is a current of 2 U, of which up to 2/3 flow in any line. Each line's error
    drives a third of itself around the ring, and the same part of it reaches the load."""
    monkeypatch.setattr(model_error, "_WEAK", weak)
    feeder, z = weak_line("ring"), abs(0.1 + 0.1j)
    assumed = assume(feeder, 0 * loads(feeder), unmetered_mva=100.0, source_band_pu=weak / 1e3)
    plain, wrong = (
        designed(feeder, replace(assumed, impedance_tolerance=t)).patches[0].voltage_slack[0]
        for t in (0.0, 0.2)
    )
    assert plain == pytest.approx(2 / 3 * z * 200)
    driven = 200 * np.array([2, 1, 2]) / 3
    currents = np.linalg.solve(np.eye(3) - 0.2 / 3, driven)
    assert 1 <= (wrong - plain) / (0.2 * z * currents @ [1, 1, 2] / 3) < 1.1


def test_either_corner_of_r_and_x_may_be_the_worse():
    feeder = weak_line("ring")
    model = designed(feeder, assume(feeder, loads(feeder), impedance_tolerance=0.2))
    error = np.array([[1, 0, 0, 2, 0, 0], [2, 0, 0, 1, 0, 0], [2j, 0, 0, 2j, 0, 0]])
    linear = response.Coefficients(None, None, error, np.zeros((3, 0)))
    slack = model._errors.slack(sparse.eye_array(3, format="csr"), linear)
    assert slack[0] == slack[1] == slack[2] > 0


@pytest.mark.parametrize("factor", [1.0, 2.0])
def test_the_proved_angle_is_a_little_above_the_worst_corner(factor):
    feeder = weak_line("ring")
    corners = factor * 0.3 * np.array(list(product(SIDES, SIDES)))[:, None]
    assumed = assume(feeder, corners[0], power=np.sort(corners[0][:, :, None] * SIDES))
    model = designed(feeder, assumed)
    turned = [model.response.voltage @ solve(feeder, power).potentials for power in corners]
    worst_deg = abs(np.angle(turned, deg=True)).max()
    assert model.reach.first_order_deg < worst_deg <= model.reach.proved_deg < 1.5 * worst_deg


@pytest.mark.parametrize("weak", [1e-5, 0.003])
def test_the_bounds_on_the_taps_errors_satisfy_their_inequalities(grid, monkeypatch, weak):
    """Each is at least ε times what all variables and all errors can make of its quantity."""
    for name, value in {"_WEAK": weak, "_MOST_CURRENTS": 1, "_MOST_VOLTAGES": 4}.items():
        monkeypatch.setattr(model_error, name, value)
    feeder = grid("services")
    taps = tuple(feeder.taps.values())
    model = designed(feeder, assume(feeder, loads(feeder), doubtful_taps=taps))
    bounds, errors = model._errors, model.response.compensation
    linear, chosen = model.response.error_quantities(slice(None)), bounds.variables
    sources = model._most_source[: linear.source.shape[1]]
    size = bounds._error.copy()
    size[chosen] = bounds.sizes
    by_errors, by_sources = abs(linear.error.real) @ size, abs(linear.source.real) @ sources
    needed = errors.tolerance * (abs(linear.current) @ model._most_current + by_errors + by_sources)
    assert np.delete(size - needed, chosen).min() >= 0

    source = model._most_source[:, None] * SIDES
    source[0] += 1
    model._tap_errors.narrow(source, np.zeros((len(chosen), 2)), 1.0, None)
    least = np.minimum((errors.tolerance * (by_errors + by_sources))[chosen], bounds.sizes)
    assert (abs(source[-len(chosen) :]).max(axis=1) >= least * (1 - 1e-6)).all()
