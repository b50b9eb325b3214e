from ._errors import EmgradError, EmgradWarning
from ._open import open_volume
from ._write import write_volume
from .alignment import AlignedStack, align_stack, open_alignment
from .archive import watch_archive
from .assembly import Assembly, assemble
from .critical import CriticalComponents, find_critical, open_critical
from .flicker import Deflickered, deflicker
from .intensity import (
    Filtered,
    amplify_gradients,
    compress_range,
    diffuse_edge_aware,
    suppress_gradients,
)
from .multigrid import Solution, solve_poisson
from .pinholes import AlignedSeries, align_sections
from .raycast import render_view
from .register import Registration, register_archive
from .scores import (
    CriticalLoss,
    Skeletons,
    SkeletonScores,
    affinities_to_labels,
    affinity_weights,
    critical_weights,
    labels_to_affinities,
    read_swc,
    score_skeletons,
    score_topology,
    score_voxels,
    skeletonize_labels,
)
from .simulate import simulate_archive
from .volume import Volume

__version__: str
__all__ = [
    "AlignedSeries",
    "AlignedStack",
    "Assembly",
    "CriticalComponents",
    "CriticalLoss",
    "Deflickered",
    "EmgradError",
    "EmgradWarning",
    "Filtered",
    "Registration",
    "SkeletonScores",
    "Skeletons",
    "Solution",
    "Volume",
    "affinities_to_labels",
    "affinity_weights",
    "align_sections",
    "align_stack",
    "amplify_gradients",
    "assemble",
    "compress_range",
    "critical_weights",
    "deflicker",
    "diffuse_edge_aware",
    "find_critical",
    "labels_to_affinities",
    "open_alignment",
    "open_critical",
    "open_volume",
    "read_swc",
    "register_archive",
    "render_view",
    "score_skeletons",
    "score_topology",
    "score_voxels",
    "simulate_archive",
    "skeletonize_labels",
    "solve_poisson",
    "suppress_gradients",
    "watch_archive",
    "write_volume",
]
