"""Describes a run as the methods of a paper would, with its references."""

from .. import __version__
from .._defaults import AUTOMATIC, SKIP
from .._units import format_shape
from ..volume import VolumeData
from ._choices import Choices

_REFERENCES = {
    "Padfield, 2012": "Padfield D (2012). Masked object registration in the Fourier domain. IEEE "
    "Transactions on Image Processing 21(5). doi:10.1109/TIP.2011.2181402",
    "Saalfeld et al., 2012": "Saalfeld S, Fetter R, Cardona A, Tomancak P (2012). Elastic volume "
    "reconstruction from series of ultra-thin microscopy sections. Nature Methods 9. "
    "doi:10.1038/nmeth.2072",
    "Kazhdan et al., 2013": "Kazhdan M et al. (2013). Gradient-domain processing for large EM "
    "image stacks. arXiv:1310.0041",
}
_TRANSFORMS = {
    "shift": "translations",
    "rigid": "rigid transforms",
    "affine": "affine transforms",
    "elastic": "elastic transforms (Saalfeld et al., 2012)",
}
_CORRECTIONS = {
    "lens": "a shared lens distortion",
    "flat_field": "a shared shading",
    "match_brightness": "the brightness and contrast of each tile",
}


def methods(chosen: Choices, volume: VolumeData) -> tuple[str, list[str]]:
    """Return a paragraph on the steps that were taken, and the references that it cites."""
    sentences = [f"The images were assembled with napari-emgrad {__version__}."]
    if chosen.register != SKIP:
        sentences.append(
            "Overlapping tiles were matched by masked cross-correlation (Padfield, 2012), and "
            f"placed by a least-squares fit of {_TRANSFORMS[chosen.register]}."
        )
        if corrected := [words for name, words in _CORRECTIONS.items() if getattr(chosen, name)]:
            sentences.append(f"We also corrected {' and '.join(corrected)}.")
    if chosen.align != SKIP:
        sentences.append(
            "Sections were aligned by matching blocks of each to the two before it, and solving "
            f"for the {_TRANSFORMS[chosen.align]} of all sections together."
        )
    if chosen.register != SKIP and chosen.align != SKIP:
        sentences.append("The transforms were combined, so each voxel was interpolated once.")
    if chosen.deflicker == AUTOMATIC:
        sentences.append(
            "Changes of brightness between sections were told from those of the tissue by their "
            "spectra, and where found were removed by a smooth correction, in a variant of "
            "gradient-domain processing (Kazhdan et al., 2013)."
        )
    elif chosen.deflicker != SKIP:
        sentences.append(
            "Changes of brightness between sections were removed by gradient-domain processing "
            f"(Kazhdan et al., 2013), with a screening weight of {chosen.deflicker}."
        )
    size = f" of {format_shape(volume.voxel_size)} nm" if volume.voxel_size else ""
    sentences.append(
        f"The volume has {format_shape(volume.source.shape[:3])} voxels{size} (z, y, x)."
    )
    text = " ".join(sentences)
    return text, [reference for key, reference in _REFERENCES.items() if key in text]
