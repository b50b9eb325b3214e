from ._loss import affinities_to_labels, affinity_weights, critical_weights, labels_to_affinities
from ._skeleton_scores import EDGE_CLASSES, SkeletonScores, score_skeletons
from ._skeletons import Skeletons, skeletonize_labels
from ._summary import Scores, all_scores, as_json, as_text, format_score, score_title
from ._swc import is_swc, read_swc
from ._topology import score_topology
from ._torch import CriticalLoss
from ._voxel_scores import score_voxels

__all__ = [
    "EDGE_CLASSES",
    "CriticalLoss",
    "Scores",
    "SkeletonScores",
    "Skeletons",
    "affinities_to_labels",
    "affinity_weights",
    "all_scores",
    "as_json",
    "as_text",
    "critical_weights",
    "format_score",
    "is_swc",
    "labels_to_affinities",
    "read_swc",
    "score_skeletons",
    "score_title",
    "score_topology",
    "score_voxels",
    "skeletonize_labels",
]
