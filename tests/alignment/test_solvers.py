"""The kernels and solvers of the alignment, against plain implementations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_emgrad.alignment._elastic import solve_elastic
from napari_emgrad.alignment._lattice import Lattice
from napari_emgrad.alignment._linear import solve_linear
from napari_emgrad.alignment._report import strain_of
from napari_emgrad.alignment._survey import padding_value
from napari_emgrad.geometry import Warp, apply_matrix, rotation_matrix
from napari_emgrad.kernels.blocks import cut_blocks, find_peaks, turned
from napari_emgrad.kernels.elastic import add_match_forces, add_shape_forces

SEEDS = st.integers(0, 10**6)
SIDES = st.integers(2, 5)


@given(SEEDS, st.floats(-7, 7))
def test_turning_agrees_with_scipy(seed, angle):
    picture = np.random.default_rng(seed).random((21, 21), np.float32)
    matrix = rotation_matrix(angle, np.full(2, 10.0))
    expected = ndimage.affine_transform(picture, matrix, order=1)
    inner = np.s_[4:-4, 4:-4]
    np.testing.assert_allclose(
        turned(picture, np.array([angle]))[0][inner], expected[inner], atol=1e-4
    )


@given(SEEDS)
def test_blocks_are_cut_unless_they_are_flat_or_missing(seed):
    random = np.random.default_rng(seed)
    detail = random.normal(size=(8, 32)).astype(np.float32)
    detail[:, 8:16] *= 0.01
    valid = np.ones(detail.shape, bool)
    valid[:, 16:23] = False
    taper = random.uniform(0.5, 1, (8, 8)).astype(np.float32)
    blocks, kept = cut_blocks(
        detail, valid, np.array([(0, 0), (0, 8), (0, 16), (0, 24)]), taper, 0.15
    )
    assert kept.tolist() == [0, 3]
    expected = detail[:, 24:] * taper
    np.testing.assert_allclose(blocks[1], expected / np.linalg.norm(expected), atol=1e-6)


@given(st.floats(-2.9, 2.9), st.floats(-2.9, 2.9), st.floats(-0.4, 0.4))
def test_the_peak_of_a_paraboloid_is_found_with_its_curvature(y, x, skew):
    dy, dx = np.meshgrid(*(np.fft.fftfreq(32, 1 / 32) - at for at in (y, x)), indexing="ij")
    surface = 0.5 - 0.01 * (dy**2 + 2 * skew * dy * dx + 2 * dx**2)
    peak = find_peaks(surface[None].astype(np.float32), np.ones((11, 11)))[0]
    np.testing.assert_allclose(peak[:2], (y, x), atol=1e-3)
    np.testing.assert_allclose(peak[2:5] / peak[2], (1, skew, 2), atol=1e-3)


@given(st.floats(0, 90))
def test_white_is_padding_round_a_rectangle_and_glass_round_an_oval(degrees):
    points = np.moveaxis(np.indices((90, 90)), 0, -1) - 45
    along = abs(points @ rotation_matrix(np.radians(degrees), np.zeros(2))[:, :2]) / (25, 38)
    assert padding_value(np.where(along.max(axis=2) < 1, 100.0, 255)) == 255
    assert padding_value(np.where(np.linalg.norm(along, axis=2) < 1, 100.0, 255)) is None


def energy(field, weights, stiffness, bending):
    total = 0.0
    for gap in (1, 2):
        down, across = np.moveaxis(field[gap:] - field[:-gap], -1, 0)
        yy, yx, xx = np.moveaxis(weights[gap:, gap - 1], -1, 0)
        total += (yy * down**2 + 2 * yx * down * across + xx * across**2).sum()
    ys, xs = np.moveaxis(field, -1, 0)
    y_across, x_down = np.diff(ys, axis=2), np.diff(xs, axis=1)
    shear = (y_across[:, 1:] + y_across[:, :-1] + x_down[..., 1:] + x_down[..., :-1]) / 4
    stretches = np.square(np.diff(ys, axis=1)).sum() + np.square(np.diff(xs, axis=2)).sum()
    total += stiffness * (stretches + 2 * np.square(shear).sum())
    total += bending * sum(np.square(np.diff(field, 2, axis)).sum() for axis in (1, 2))
    return total / 2


@given(SEEDS, SIDES, SIDES, SIDES)
def test_the_forces_are_the_gradient_of_the_energy(seed, depth, rows, columns):
    random = np.random.default_rng(seed)
    field, direction = random.normal(size=(2, depth, rows, columns, 2)).astype(np.float32)
    weights = random.random((depth, 2, rows, columns, 3), np.float32)
    forces = np.zeros_like(field)
    add_match_forces(field, weights, forces)
    add_shape_forces(field, 0.7, 0.3, forces)
    above, below = (
        energy(field + sign * direction.astype(float), weights, 0.7, 0.3) for sign in (1, -1)
    )
    np.testing.assert_allclose(np.vdot(forces, direction), (above - below) / 2, atol=1e-3)


def matches_of(fields):
    shifts = np.zeros((len(fields), 2, *fields.shape[1:]), np.float32)
    for gap in (1, 2):
        shifts[gap:, gap - 1] = fields[gap:] - fields[:-gap]
    return shifts, np.tile(np.float32([1, 0.2, 1]), (*shifts.shape[:-1], 1))


@given(SEEDS, SIDES)
def test_the_linear_solver_finds_planted_moves_about_their_mean(seed, count):
    lattice = Lattice(np.array([5.0, -20.0]), 30, (4, 5))
    moves = np.random.default_rng(seed).normal(size=(count, 2, 3)) * [0.01, 0.01, 3]
    moves -= moves.mean(axis=0)
    fields = np.array([apply_matrix(move, lattice.nodes) for move in moves])
    found = solve_linear(*matches_of(fields), lattice, "affine", np.zeros((count, 2, 2)), 1e-2)
    np.testing.assert_allclose(found, moves, atol=2e-3)


@given(SEEDS, SIDES)
def test_the_elastic_solver_finds_planted_bends_about_their_mean(seed, count):
    fields = np.random.default_rng(seed).normal(size=(count, 5, 6, 2)).astype(np.float32)
    fields -= fields.mean(axis=0)
    nothing = np.zeros_like(fields)
    found = solve_elastic(*matches_of(fields), nothing, 1e-3, 1e-3, [], nothing)
    np.testing.assert_allclose(found, fields, atol=0.1)


@given(SEEDS)
def test_strain_is_the_furthest_singular_value_from_one(seed):
    matrix = np.random.default_rng(seed).normal(size=(2, 3))
    expected = abs(np.linalg.svd(matrix[:, :2], compute_uv=False) - 1).max()
    np.testing.assert_allclose(strain_of(Warp(matrix)), expected, atol=1e-5)
