"""Finding a value for each node of a graph, from differences that were measured along its edges.

The nodes are tiles. `edges` has a row of two nodes for each measurement, which gives the second's
value minus the first's. A *component* is a set of nodes that the edges connect.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_MOST_ROUNDS = 30
_TRUSTED_MISFIT = 0.3  # pixels
# An outlier misses by more than all of these: pixels, a share of a tile, and the usual misfit.
_LEAST_OUTLIER = 2.0
_LEAST_OUTLIER_SHARE = 0.01
_TIMES_USUAL_MISFIT = 4
_USUAL_QUANTILE = 0.85
_FEWEST_TILES_FOR_TREND = 8
_LEAST_TREND_SHARE = 0.8  # of the squared shifts, which a trend must explain


class RobustFit(NamedTuple):
    """The shifts that agree best with all edges but the outliers."""

    shifts: np.ndarray
    """For each node."""
    is_kept: np.ndarray
    """For each edge: False if it is an outlier."""
    misfits: np.ndarray
    """For each edge: by how many pixels it disagrees with the shifts."""


def component_labels(node_count: int, edges: np.ndarray) -> np.ndarray:
    """Return the number of each node's component."""
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(node_count, node_count))
    _, labels = connected_components(graph, directed=False)
    return labels


def fit_differences(
    node_count: int,
    edges: np.ndarray,
    differences: np.ndarray,
    weights: np.ndarray,
    pull: float = 0,
) -> np.ndarray:
    """Fit each column of `differences` by weighted least squares. Components have a mean of 0.

    Each value is also drawn towards 0, with the weight `pull`.
    """
    # This matrix takes the values of the nodes to their differences along the edges.
    rows = np.repeat(np.arange(len(edges)), 2)
    signs = np.tile([-1.0, 1.0], len(edges))
    incidence = sparse.csr_array((signs, (rows, edges.ravel())), (len(edges), node_count))

    # Differences leave a constant open in each component, so its first node is tied to zero.
    labels = component_labels(node_count, edges)
    _, first_nodes = np.unique(labels, return_index=True)
    ties = np.full(node_count, float(pull))
    ties[first_nodes] = pull or 1

    weighted = incidence.T @ sparse.diags_array(weights)
    normal_matrix = weighted @ incidence + sparse.diags_array(ties)
    values = splu(normal_matrix.tocsc()).solve(weighted @ differences)
    return values - _component_means(values, labels)


def fit_robustly(
    node_count: int, edges: np.ndarray, measured: np.ndarray, weights: np.ndarray, tile_side: float
) -> RobustFit:
    """Fit shifts to those `measured` along the edges, and leave out the false matches."""
    if not len(edges):
        return RobustFit(np.zeros((node_count, 2)), np.zeros(0, bool), np.zeros(0))

    def misfits_of(shifts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(shifts[edges[:, 1]] - shifts[edges[:, 0]] - measured, axis=1)

    # This tends to the least absolute misfit, which leaves a false match's error on it alone.
    misfits = np.zeros(len(edges))
    for _ in range(_MOST_ROUNDS):
        reweighted = weights / np.maximum(misfits, _TRUSTED_MISFIT)
        misfits = misfits_of(fit_differences(node_count, edges, measured, reweighted))
        if misfits.max() < _TRUSTED_MISFIT:
            break

    # Where many miss, the tiles are turned or distorted, and it is best to share the error out.
    usual = np.quantile(misfits, _USUAL_QUANTILE, method="lower")
    limit = max(_LEAST_OUTLIER, _LEAST_OUTLIER_SHARE * tile_side, _TIMES_USUAL_MISFIT * usual)
    is_kept = misfits <= limit
    shifts = fit_differences(node_count, edges[is_kept], measured[is_kept], weights[is_kept])
    return RobustFit(shifts, is_kept, misfits_of(shifts))


def extend_trend(shifts: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move the smaller components along with the largest, if its shifts follow a linear trend.

    Such a trend means that the stage's scale or angle was wrong, and so for unmatched tiles too.
    """
    in_largest = labels == np.bincount(labels).argmax()
    if in_largest.all() or in_largest.sum() < _FEWEST_TILES_FOR_TREND:
        return shifts
    terms = np.column_stack([centres - centres[in_largest].mean(axis=0), np.ones(len(centres))])
    coefficients = np.linalg.lstsq(terms[in_largest], shifts[in_largest])[0]
    trend = terms @ coefficients
    if np.sum(trend[in_largest] ** 2) <= _LEAST_TREND_SHARE * np.sum(shifts[in_largest] ** 2):
        return shifts
    return shifts + _component_means(trend, labels)


def _component_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for each node, the mean of the values in its component."""
    sums = np.stack([np.bincount(labels, column) for column in values.T], axis=1)
    means = sums / np.bincount(labels)[:, None]
    return means[labels]
