"""The interval arithmetic, against the extremes that enumeration finds."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy import sparse

from feederguard.intervals import liar_sets
from feederguard.intervals.assumptions import SIDES
from feederguard.intervals.general import kernels as general
from feederguard.intervals.general.phasors import Phasors
from feederguard.intervals.radial import kernels as radial

PARENT, STOP = np.array([-1, 0, 1, 2, 1, 4, 0]), np.array([7, 6, 4, 4, 6, 6, 7])
BEYOND = (np.arange(7) >= np.arange(7)[:, None]) & (np.arange(7) < STOP[:, None])
SEEDS = pytest.mark.parametrize("seed", range(4))


def intervals(rng, low, high, *shape):
    return np.sort(rng.uniform(low, high, (*shape, 2)))


def hull(values):
    return np.stack([np.min(values, axis=0), np.max(values, axis=0)], axis=-1)


def contains(outer, inner):
    return ((outer - inner) * SIDES >= -1e-12).all()


def points(box, steps=2):
    """A grid of points in each of some boxes of shape (n, k, 2): shape (points, k, n)."""
    shares = np.array(list(product(np.linspace(0, 1, steps), repeat=box.shape[1])))
    return (box[..., 0].T + shares[:, :, None] * np.diff(box)[..., 0].T).copy()


@SEEDS
def test_subtree_sums_add_the_largest_deviations(seed):
    rng = np.random.default_rng(seed)
    position, value, deviation = rng.integers(7, size=9), *rng.uniform(0, 1, (2, 9, 2))
    sums = radial.subtree_sums(PARENT, position, value, deviation, deviation.argsort(axis=0), 2)
    inside = BEYOND[:, position]
    largest = np.sort(inside[:, :, None] * deviation, axis=1)[:, -2:].sum(axis=1)
    np.testing.assert_allclose(sums, inside @ value + largest)


@SEEDS
@pytest.mark.parametrize("varied", range(6))
def test_drops_are_those_of_distflow_at_the_corners(seed, varied):
    """One branch, with one kind of its data uncertain."""
    rng = np.random.default_rng(seed)
    ranges = (0.05, 0.1), (0.9, 1.1), (-0.2, 0.2), (-1, 1), (0.8, 1.2)
    data = np.array([intervals(rng, *ends, 2) for ends in ranges])
    fixed = np.arange(5) != varied
    data[fixed, :, 1] = data[fixed, :, 0]
    unmetered = 0.1 * (varied == 5)
    found = radial.drops(PARENT[:2], *data[:4, None].repeat(2, axis=1), data[4], unmetered, False)
    np.testing.assert_array_equal(found[2][0], found[2][1])
    truths = []
    for corner, turn in product(points(data[None, min(varied, 4)], 7), np.arange(24) * np.pi / 12):
        own = data[..., 0].copy()
        own[min(varied, 4)] = corner[:, 0]
        z, (ratio, stretch), shunt, power, (near, far) = own
        flow = power + shunt * far + unmetered * np.array([np.cos(turn), np.sin(turn)])
        loss = stretch * z * (flow @ flow) / far
        drop = (1 - ratio) * near + stretch * z @ (2 * flow + loss)
        truths.append([drop, drop - 2 * z @ power, *(shunt * far + loss)])
    ends, exact = np.array([found[0][1], found[1][1], *found[2][1]]), hull(truths)
    assert contains(ends, exact)
    assert contains(
        exact + (0.2 * np.diff(exact).max() + 1e-9) * SIDES + 0.02 * SIDES * (varied == 0), ends
    )


def test_unbounded_powers_leave_the_losses_of_opposite_voltages():
    impedance, tap, shunt, power = (np.full((2, 2, 2), value) for value in (0.1, 1.2, 0.0, 1e6))
    squared = np.array([[2.0, 2.0], [2.2, 2.2]])
    beyond = radial.drops(PARENT[:2], impedance, tap, shunt, power * SIDES, squared, 0.0, False)[2]
    current = ((1.2 * 2.0) ** 0.5 + 2.2**0.5) / abs(0.12 + 0.12j)
    assert 1 <= beyond[1, 0, 1] / (0.12 * current**2) < 1.01


@SEEDS
def test_the_relaxed_intersection_takes_the_third_tightest_reading(seed):
    rng = np.random.default_rng(seed)
    drop, position = intervals(rng, -0.05, 0.05, 7), rng.integers(7, size=9)
    reading, usable = 1 + rng.uniform(0.15, 0.2, (9, 2)) * SIDES, np.arange(9) != 4
    level = np.tile([0.0, 2.0], (7, 1))
    if seed % 2:  # all meters at one end
        position[:] = 3
    else:
        level[2 + seed] = 0.95, 1.05
    before = level.copy()
    below, above = BEYOND[:, :, None] & ~BEYOND[:, None], ~BEYOND[:, :, None] & BEYOND[:, None]
    path = np.einsum("bij,be->ije", above, drop) - np.einsum("bij,be->ije", below, drop[:, ::-1])
    carried = (reading + path[:, position])[:, usable] * SIDES
    known = np.minimum(np.sort(carried, axis=1)[:, 2], level * SIDES)
    gain = radial.relaxed_intersection(PARENT, STOP, position, reading, usable, drop, 2, level)
    assert gain == pytest.approx(abs(level - before).max())
    np.testing.assert_allclose(level * SIDES, (known + path * SIDES).min(axis=1))


def voltage_boxes(rng, count=40):
    return np.stack([intervals(rng, 0.8, 1.1, count), intervals(rng, -0.15, 0.15, count)], axis=1)


@pytest.mark.parametrize("part", [0, 1])
@pytest.mark.parametrize("sign", SIDES)
def test_currents_are_close_to_the_extremes_of_power_over_voltage(part, sign):
    rng = np.random.default_rng(0)
    voltage, power = voltage_boxes(rng), np.zeros((40, 2, 2))
    power[:, part] = np.sort(sign * intervals(rng, 0.5, 1, 40))
    v, s = ([1, 1j] @ points(box, steps) for box, steps in ((voltage, 15), (power, 2)))
    true = (s[:, None] / v).conj()
    exact = hull(np.stack([true.real, true.imag], axis=-1).reshape(-1, 40, 2))
    ends = general.bound_currents(voltage, power, general.NO_SWING, 0.2)
    assert contains(ends, exact)
    assert contains(exact + 0.01 * SIDES, ends)

    # Half of a window at each of two corners, with opposite powers that have the mean 0.
    mean = (true[:, :, None] - true[:, None, ::7]).reshape(-1, 40) / 2
    exact = hull(np.stack([mean.real, mean.imag], axis=-1))
    ends = general.bound_currents(voltage, 0 * power, abs(power).max(axis=2), 0.2)
    assert contains(ends, exact)
    assert contains(exact + 0.01 * SIDES, ends)

    steady = general.bound_currents(voltage, power, abs(power).max(axis=2), 0.2)
    exact = hull(np.stack([true.real, true.imag], axis=-1).reshape(-1, 40, 2))
    assert contains(steady, exact)
    assert contains(exact + 0.15 * SIDES, steady)


def test_a_unit_powers_active_current_is_bounded_exactly_at_any_angle():
    rng = np.random.default_rng(0)
    voltage = np.stack([intervals(rng, 0.3, 1.5, 40), intervals(rng, -1, 1, 40)], axis=1)
    true, power = 1 / ([1, 1j] @ points(voltage, 61)).conj(), np.zeros((40, 2, 2))
    power[:, 0] = 1
    ends = general.bound_currents(voltage, power, general.NO_SWING, 99.0)
    assert contains(ends[:, 1], hull(true.imag))
    np.testing.assert_allclose(ends[:, 0], hull(true.real), rtol=3e-3)


def test_magnitudes_and_real_parts_bound_each_other():
    voltage, phasors = voltage_boxes(np.random.default_rng(0)), Phasors(12.0)
    grid = [1, 1j] @ points(voltage, 41)
    np.testing.assert_allclose(phasors.magnitude(voltage, None), hull(abs(grid)), atol=1e-4)
    vm = voltage[:, 0] + 0.1
    real = np.sqrt(points(vm[:, None]) ** 2 - grid.imag**2).reshape(-1, 40)
    np.testing.assert_allclose(phasors.real_part(vm, voltage, None), hull(real), atol=1e-4)
    excess = (abs(grid) - grid.real).max(axis=0)[:, None]
    np.testing.assert_allclose(phasors.magnitude(voltage, voltage), voltage[:, 0] + excess * [0, 1])
    np.testing.assert_allclose(phasors.real_part(vm, voltage, voltage), vm - excess * [1, 0])


def test_the_band_of_angles_is_all_that_is_known_at_first():
    phasors = Phasors(12.0)
    sector = np.outer([0.5, 1.5], np.exp(1j * np.deg2rad([-12, 0, 12]))).ravel()
    np.testing.assert_allclose(phasors.possible, hull(np.c_[sector.real, sector.imag]))
    voltage, edge = np.array([[[0.9, 1.0], [-1, 1]]]), np.exp(1j * np.deg2rad(12))
    np.testing.assert_allclose(phasors.magnitude(voltage, None), [[0.9, 1 / edge.real]])
    np.testing.assert_allclose(
        phasors.real_part(voltage[:, 0], voltage, None), [[0.9 * edge.real, 1]]
    )
    phasors.keep_to_band(voltage)
    np.testing.assert_allclose(voltage[0, 1], edge.imag / edge.real * SIDES)


def nested_boxes(rng, size):
    honest = intervals(rng, -0.2, 0.2, size)
    return honest + rng.uniform(0, 1, (size, 2)) * SIDES, honest


def extremes(factors, known, honest, meter, lying):
    box = np.where(np.isin(meter, lying)[:, None], known, honest)
    return np.sort(factors[..., None] * box).sum(axis=-2)


@SEEDS
def test_sums_allow_for_the_worst_liars(seed):
    rng = np.random.default_rng(seed)
    shares, meter = rng.normal(size=(3, 10)).astype(np.float32), np.arange(5).repeat(2)
    boxes = nested_boxes(rng, 10)
    each = np.array([extremes(shares, *boxes, meter, lying) for lying in combinations(range(5), 2)])
    exact = (each * SIDES).max(axis=0) * SIDES
    np.testing.assert_allclose(general.bound_sums(shares, meter, *boxes, 2), exact, atol=1e-6)


@SEEDS
def test_disjoint_certificates_give_the_second_tightest_bound(seed):
    """For each of the last two rows, three certificates on one meter's two rows; and one liar."""
    rng = np.random.default_rng(seed)
    matrix, meter = rng.normal(size=(8, 6)), np.r_[np.tile(np.arange(3).repeat(2), 2), 3, 3]
    known, honest = nested_boxes(rng, 14)
    known[12:] = honest[12:] = 99 * SIDES
    weights = rng.normal(size=(6, 8)) * (np.tile(np.arange(3), 2)[:, None] == meter[6:])
    slack = 30.0 * np.r_[rng.permutation(3), rng.permutation(3)] + np.arange(6)
    rest = matrix[6:].repeat(3, axis=0) - weights @ matrix
    each = np.array([extremes(rest, known[:6], honest[:6], meter[:6], m) for m in range(3)])
    read = extremes(weights, known[6:], honest[6:], meter[6:], [])
    bounds = ((each * SIDES).max(axis=0) + read * SIDES + slack[:, None]).reshape(2, 3, 2)
    stored, groups = sparse.csr_array(weights), np.array([[6, 0, 3], [7, 3, 6]])
    entries = stored.indptr, stored.indices, stored.data
    general.apply_disjoint(matrix, known, honest, meter, 4, 1, groups, *entries, slack)
    for box in (known, honest):
        np.testing.assert_allclose(box[12:] * SIDES, np.sort(bounds, axis=1)[:, 1])


@SEEDS
def test_a_pool_gives_the_lowest_bound_for_the_worst_liars(seed):
    """Twelve meters have a column and a row each, and the last row is the target."""
    rng = np.random.default_rng(seed)
    matrix, meter = rng.normal(size=(13, 12)), np.r_[np.tile(np.arange(12), 2), 12]
    (known, honest), liars = nested_boxes(rng, 25), 2 + seed
    known[24] = honest[24] = 999 * SIDES
    pool = liar_sets.Pool.empty(np.array([12]), np.arange(12)[None], 4)
    pool.weights[:], pool.counts[:] = rng.normal(size=(2, 4, 12)) / 3, 4
    pool.slack[:] = rng.uniform(0, 1, (2, 4))
    rest = SIDES[:, None, None] * matrix[12] - pool.weights @ matrix[:12]
    factors, boxes = np.dstack([rest, pool.weights]), (known[:24], honest[:24], meter[:24])
    each = [extremes(factors, *boxes, lying)[..., 1] for lying in combinations(range(12), liars)]
    exact = (each + pool.slack).min(axis=2).max(axis=0)
    assert liar_sets.narrow(matrix, known, honest, meter, 13, liars, *pool, 0.0, False)
    np.testing.assert_array_equal(known[24], honest[24])
    assert (exact - 1e-9 <= known[24] * SIDES).all()
    assert (known[24] * SIDES <= exact * (1 + 1e-9 if liars < 4 else 1.2)).all()
    known[24] = honest[24] = known[24, 1] + [1, 2]
    assert not liar_sets.narrow(matrix, known, honest, meter, 13, liars, *pool, 0.0, False)


@pytest.mark.parametrize("liars", [3, 4, 8])
def test_the_search_never_falls_short_of_the_worst_liars(liars):
    """With no columns, each weight is a gain. Eight liars exhaust the lists of gains."""
    rng, meter = np.random.default_rng(0), np.r_[12, np.arange(13)]
    sets = np.array([np.isin(np.arange(12), lying) for lying in combinations(range(12), liars)])
    for _ in range(15):
        known, honest = np.tile(SIDES, (14, 1)), np.zeros((14, 2))
        known[13] = honest[13] = 999 * SIDES
        pool = liar_sets.Pool.empty(np.array([12]), np.arange(12)[None], 5)
        pool.weights[:], pool.counts[:] = 9 * rng.random((2, 5, 12)) ** rng.choice([0.2, 4]), 5
        exact = (pool.weights @ sets.T).min(axis=1).max(axis=1)
        liar_sets.narrow(np.zeros((13, 1)), known, honest, meter, 13, liars, *pool, 0.0, False)
        assert (exact - 1e-9 <= known[13] * SIDES).all()
        assert (known[13] * SIDES <= 1.2 * exact).all()
