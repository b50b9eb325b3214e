"""Open, align, deflicker and review serial-section microscopy volumes of any size.

The names in ``__all__`` are the public interface, with `CriticalLoss`, which needs PyTorch.
Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import EmgradError, EmgradWarning

if TYPE_CHECKING:
    from ._open import open_volume
    from .archive._watch import watch_archive
    from .critical._find import find_critical
    from .critical._loss import (
        affinities_to_labels,
        affinity_weights,
        critical_weights,
        labels_to_affinities,
    )
    from .critical._skeleton_scores import score_skeletons
    from .critical._skeletons import skeletonize_labels
    from .critical._store import open_critical
    from .critical._swc import read_swc
    from .critical._torch import CriticalLoss as CriticalLoss
    from .critical._voxel_scores import score_voxels
    from .formats._write import write_volume
    from .gradient._deflicker import deflicker
    from .gradient._filters import (
        amplify_gradients,
        compress_range,
        diffuse_edge_aware,
        suppress_gradients,
    )
    from .gradient._poisson import solve_poisson
    from .pinholes._align import align_sections
    from .raycast._render_view import render_view
    from .register._register import register_archive
    from .simulate._microscope import simulate_archive
    from .volume._volume import Volume

__version__ = "0.2.0"
__all__ = [
    "EmgradError",
    "EmgradWarning",
    "Volume",
    "affinities_to_labels",
    "affinity_weights",
    "align_sections",
    "amplify_gradients",
    "compress_range",
    "critical_weights",
    "deflicker",
    "diffuse_edge_aware",
    "find_critical",
    "labels_to_affinities",
    "open_critical",
    "open_volume",
    "read_swc",
    "register_archive",
    "render_view",
    "score_skeletons",
    "score_voxels",
    "simulate_archive",
    "skeletonize_labels",
    "solve_poisson",
    "suppress_gradients",
    "watch_archive",
    "write_volume",
]

_MODULE_OF = {
    "CriticalLoss": ".critical._torch",
    "Volume": ".volume._volume",
    "affinities_to_labels": ".critical._loss",
    "affinity_weights": ".critical._loss",
    "critical_weights": ".critical._loss",
    "find_critical": ".critical._find",
    "labels_to_affinities": ".critical._loss",
    "open_critical": ".critical._store",
    "read_swc": ".critical._swc",
    "score_skeletons": ".critical._skeleton_scores",
    "score_voxels": ".critical._voxel_scores",
    "skeletonize_labels": ".critical._skeletons",
    "align_sections": ".pinholes._align",
    "amplify_gradients": ".gradient._filters",
    "compress_range": ".gradient._filters",
    "diffuse_edge_aware": ".gradient._filters",
    "suppress_gradients": ".gradient._filters",
    "deflicker": ".gradient._deflicker",
    "open_volume": "._open",
    "register_archive": ".register._register",
    "render_view": ".raycast._render_view",
    "simulate_archive": ".simulate._microscope",
    "solve_poisson": ".gradient._poisson",
    "watch_archive": ".archive._watch",
    "write_volume": ".formats._write",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
