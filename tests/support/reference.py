"""Slow, plain answers that share no code with the package."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def direct_solve(matrix, side):
    """Solve a symmetric, positive system. Keeping the symmetry makes that many times faster."""
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), diag_pivot_thresh=0, **symmetric).solve(side)


@cache
def difference(shape, axis):
    """Forward differences along one axis of a flattened volume."""
    matrix = sparse.eye(1)
    for position, size in enumerate(shape):
        step = sparse.eye(size - 1, size, k=1) - sparse.eye(size - 1, size) if size > 1 else 0
        factor = sparse.eye(size)
        if position == axis:
            factor = step if size > 1 else sparse.csr_matrix((0, 1))
        matrix = sparse.kron(matrix, factor)
    return matrix.tocsr()


def sparse_deflicker(stack, alpha=0.001, beta_z=0.1):
    """The paper's two equations, assembled and solved directly: (diffused, screened)."""
    values = np.asarray(stack, float).ravel()
    dz, dy, dx = (difference(stack.shape, axis) for axis in range(3))
    in_slice = dy.T @ dy + dx.T @ dx
    pin = sparse.csr_matrix(([1.0], ([0], [0])), in_slice.shape)  # fixes the free constant
    diffused = direct_solve(in_slice + beta_z * dz.T @ dz + pin, in_slice @ values)
    diffused += values.mean() - np.mean(diffused)
    screening = alpha * sparse.eye(values.size) + in_slice
    screened = direct_solve(screening, alpha * diffused + in_slice @ values)
    return diffused.reshape(stack.shape), screened.reshape(stack.shape)


@cache
def modes(size):
    """The eigenvalues and eigenvectors of the second difference along an axis."""
    step = difference((size,), 0).toarray()
    values, vectors = np.linalg.eigh(step.T @ step)
    values[0] = 0
    return values, vectors


def eigen_deflicker(stack, alpha=0.001, beta_z=0.1):
    """The same answer for larger stacks, from numerically found eigenvectors of each axis."""
    (lz, vz), (ly, vy), (lx, vx) = map(modes, stack.shape)
    coefficients = np.tensordot(vz.T, vy.T @ np.asarray(stack, float) @ vx, 1)
    in_slice, across = ly[:, None] + lx, beta_z * lz[:, None, None]
    removed = across / np.maximum(in_slice + across, 1e-300) * alpha / (alpha + in_slice)
    return vy @ np.tensordot(vz, coefficients * (1 - removed), 1) @ vx.T


def halved(stack):
    pad = [(0, 0), (0, stack.shape[1] % 2), (0, stack.shape[2] % 2), (0, 0)][: stack.ndim]
    even = np.pad(stack, pad, mode="edge").astype(float)
    mean = sum(even[:, y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
    return (mean if stack.dtype.kind == "f" else np.round(mean)).astype(stack.dtype)


def step(stack):
    """RMS change between neighbouring slices of 128 x 128 block means."""
    corners = [
        (y, x)
        for y in range(0, stack.shape[1] - 127, 128)
        for x in range(0, stack.shape[2] - 127, 128)
    ]
    means = [stack[:, y : y + 128, x : x + 128].mean(axis=(1, 2)) for y, x in corners]
    return rms(np.diff(means, axis=1))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def poisson_system(values, gradients, alpha, weights, linear=False):
    """The matrix and right side of the energy that `solve_poisson` minimises."""
    shape = values.shape
    flat = np.isscalar(weights[0]) and weights[0] == 0

    def metric(weight, axis):
        sizes = [size - (a == axis) for a, size in enumerate(shape)]
        cut = np.broadcast_to(weight, shape)[tuple(map(slice, sizes))]
        overlap = sparse.eye(1)
        for a, size in enumerate(sizes):
            d = difference((size,), 0) if size else sparse.csr_matrix((0, 0))
            spline = linear and a != axis and not (flat and a == 0)
            overlap = sparse.kron(overlap, sparse.eye(size) - spline * d.T @ d / 6)
        root = sparse.diags(np.sqrt(cut.ravel().astype(float)))
        return root @ overlap @ root, tuple(map(slice, sizes))

    matrix, _ = metric(alpha, None)
    side = matrix @ values.ravel()
    for axis in (a for a in range(3) if shape[a] > 1):
        d, (weight, used) = difference(shape, axis), metric(weights[axis], axis)
        matrix = matrix + d.T @ weight @ d
        if gradients[axis] is not None:
            side = side + d.T @ weight @ gradients[axis][used].ravel()
    return matrix.tocsc(), side
