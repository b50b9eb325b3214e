"""Forgives the stretches of a skeleton that a shifted boundary has put into the wrong label.

A *stretch* is a connected part of a skeleton that has one label. A label's *home* is the skeleton
that it is taken to stand for.
"""

from itertools import product

import numpy as np
import pandas as pd

from ..jobs import Job
from ..kernels.runs import connected_sets
from ..volume import Source
from ._sampling import group_by_block
from ._skeletons import Skeletons


def forgiven_labels(
    skeletons: Skeletons, labels: np.ndarray, source: Source, tolerance: int, job: Job
) -> np.ndarray:
    """Return the labels of the nodes, where each stretch that only grazes its label has another.

    It gets a label that is at home on its skeleton, and within `tolerance` of all of its nodes.
    """
    near = _labels_nearby(source, skeletons.points, tolerance, job)
    edges = skeletons.edges.T
    is_inside_a_stretch = labels[edges[0]] == labels[edges[1]]
    stretch_of_node, _ = connected_sets(len(labels), *edges[:, is_inside_a_stretch].copy())
    nodes = near["node"].to_numpy()
    near["skeleton"] = skeletons.owners[nodes]
    near["stretch"] = stretch_of_node[nodes]
    near["is_own"] = near["label"] == labels[nodes]

    # A node that lies in a label counts twice, so a thin object keeps its label from a neighbour.
    near["support"] = 1 + near["is_own"]
    support = near.groupby(["label", "skeleton"], as_index=False)["support"].sum()
    homes = _homes(support)

    offers = near.groupby(["stretch", "skeleton", "label"], as_index=False).size()
    offers = offers[offers["size"] == np.bincount(stretch_of_node)[offers["stretch"]]].merge(homes)
    best = offers.sort_values("support", kind="stable").drop_duplicates("stretch", keep="last")
    label_of_stretch = np.zeros(len(labels), labels.dtype)
    label_of_stretch[stretch_of_node] = labels
    label_of_stretch[best["stretch"]] = best["label"]
    return label_of_stretch[stretch_of_node]


def _homes(support: pd.DataFrame) -> pd.DataFrame:
    """Choose a row for each label: the best supported, but first one for each skeleton.

    A large skeleton that passes by would otherwise take the label of a small one.
    """
    support = support.sort_values("support", ascending=False, kind="stable")
    paired_labels = set()
    paired_skeletons = set()
    paired_rows = []
    for row, label, skeleton in support[["label", "skeleton"]].itertuples():
        if label not in paired_labels and skeleton not in paired_skeletons:
            paired_labels.add(label)
            paired_skeletons.add(skeleton)
            paired_rows.append(row)
    return pd.concat([support.loc[paired_rows], support]).drop_duplicates("label")


def _labels_nearby(source: Source, points: np.ndarray, reach: int, job: Job) -> pd.DataFrame:
    """List each node with each label but 0 that lies within `reach` of it along every axis."""
    voxels = np.rint(points).astype(np.int64)
    steps = list(product(*(range(-reach, reach + 1) if size > 1 else [0] for size in source.shape)))
    found = [pd.DataFrame({"node": np.empty(0, np.int64), "label": np.empty(0, source.dtype)})]

    def read(group: np.ndarray) -> None:
        low = np.maximum(voxels[group].min(axis=0) - reach, 0)
        high = np.minimum(voxels[group].max(axis=0) + reach + 1, source.shape)
        block = np.pad(source.read(tuple(map(slice, low.tolist(), high.tolist()))), reach)
        places = voxels[group] - low + reach
        around = np.sort([block[tuple((places + step).T)] for step in steps], axis=0)
        is_new = np.diff(around, axis=0, prepend=np.zeros(1, around.dtype)[0]) != 0
        found.append(pd.DataFrame({"node": group[is_new.nonzero()[1]], "label": around[is_new]}))

    groups = group_by_block(voxels, source)
    job.run("Looking around", read, groups, len(groups))
    return pd.concat(found, ignore_index=True)
