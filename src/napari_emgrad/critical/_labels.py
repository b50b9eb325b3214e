"""Presents label images, masks and probabilities as sources of unsigned ids."""

from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError
from .._units import format_shape
from ..geometry import Box, Shape
from ..jobs import Job
from ..volume import Source, Volume, VolumeData, as_volume_data, require_no_channels

FULLEST_CONNECTIVITY = 3


class LabelSource(Source):
    """Reads a source as labels, and refuses values that are none.

    `role` is "truth" or "prediction", for messages. With a `threshold`, what is above it has the
    label 1.
    """

    def __init__(self, source: Source, role: str, threshold: float | None, is_mask: bool) -> None:
        if threshold is not None and not (isinstance(threshold, Real) and isfinite(threshold)):
            raise EmgradError(f"threshold must be a number, not {threshold!r}.")
        name = f"The {role}" if source.name == "the array" else source.name
        if source.is_colour:
            raise EmgradError(f"{name}: is in colour. Save it with one label for each voxel.")
        super().__init__(name, source.shape, _label_dtype(source.dtype, threshold))
        self.chunks = source.chunks
        self.compressed = source.compressed
        self.overhead_bytes = source.overhead_bytes
        self.portable = source.portable
        self.read_cost = 2 + source.read_cost * source.voxel_bytes / self.voxel_bytes
        self.is_mask = is_mask or threshold is not None
        """Whether its objects are told apart only by what connects."""
        self._source = source
        self.threshold = threshold
        self.role = role

    def prepare(self, job: Job) -> None:
        self._source.prepare(job)

    def read(self, box: Box) -> np.ndarray:
        values = self._source.read(box)
        if self.threshold is not None:
            return (values > self.threshold).view(np.uint8)
        if values.dtype.kind != "u" and values.min() < 0:
            raise self._refusal(f"the negative value {values.min()}", "Use 0 for background")
        if values.dtype.kind != "f":
            return values.view(self.dtype)
        with np.errstate(invalid="ignore"):
            ids = values.astype(np.uint64)
        not_whole = values[ids != values]
        if not_whole.size:
            raise self._refusal(f"the value {not_whole[0]:g}", "Labels are whole numbers")
        return ids

    def _refusal(self, value: str, advice: str) -> EmgradError:
        if self.role == "prediction":
            advice += "; for probabilities or logits, give a threshold"
        return EmgradError(f"{self.name}: holds {value}, which is no label. {advice}.")


def _label_dtype(dtype: np.dtype, threshold: float | None) -> str:
    if threshold is not None:
        return "u1"
    return "u8" if dtype.kind == "f" else f"u{dtype.itemsize}"


class _Image(NamedTuple):
    """An image as a volume, with what that conversion loses."""

    data: VolumeData
    ndim: int
    is_boolean: bool


def _as_image(image: Any, role: str) -> _Image:
    if not hasattr(image, "shape"):
        if not isinstance(image, list | tuple):
            as_volume_data(image)  # whose error explains what to do with a path
        image = np.asarray(image)
    if type(image).__module__.startswith("torch"):
        image = image.detach().cpu().numpy()
    ndim = len(image.shape)
    if not (1 <= ndim <= 3 or isinstance(image, Volume)) or 0 in image.shape:
        raise EmgradError(
            f"The {role} has the shape {format_shape(image.shape) or 'of a number'}. "
            "Give a 2D or 3D image that is not empty."
        )
    data = as_volume_data(image[None] if ndim == 1 else image)
    require_no_channels(data, f"as the {role}")
    return _Image(data, ndim, image.dtype == bool)


def truth_source(truth: Any) -> LabelSource:
    """Check a user's array or volume of true labels, and return it as a source."""
    image = _as_image(truth, "truth")
    return LabelSource(image.data.source, "truth", None, image.is_boolean)


@dataclass(frozen=True)
class LabelPair:
    """A truth and a prediction of one shape. Both are 3D, whatever they were given as."""

    truth: LabelSource
    prediction: LabelSource
    volumes: tuple[VolumeData, VolumeData]
    """The two images as they were opened, with their names and voxel sizes."""
    ndim: int
    """The number of axes that the images were given with."""
    in_memory: bool
    """Whether both were plain arrays, so that the results should be too."""

    @classmethod
    def of(cls, truth: Any, prediction: Any, threshold: float | None) -> "LabelPair":
        """Check a user's two arrays or volumes. The `threshold` applies to the prediction."""
        true = _as_image(truth, "truth")
        predicted = _as_image(prediction, "prediction")
        pair = cls(
            LabelSource(true.data.source, "truth", None, true.is_boolean),
            LabelSource(predicted.data.source, "prediction", threshold, predicted.is_boolean),
            (true.data, predicted.data),
            ndim=max(true.ndim, predicted.ndim),
            in_memory=all(isinstance(x, np.ndarray | list | tuple) for x in (truth, prediction)),
        )
        if pair.truth.shape != pair.prediction.shape:
            true_shape = format_shape(pair.truth.shape[-true.ndim :])
            predicted_shape = format_shape(pair.prediction.shape[-predicted.ndim :])
            raise EmgradError(
                f"The truth is {true_shape} voxels and the prediction is {predicted_shape}. They "
                "must have one shape; check their crops and axis order."
            )
        return pair

    @property
    def shape(self) -> Shape:
        return self.truth.shape

    def checked_connectivity(self, connectivity: int | None) -> int:
        """Return a user's connectivity as a number, if these images have enough axes for it."""
        if connectivity is None:
            return FULLEST_CONNECTIVITY
        if not (isinstance(connectivity, Integral) and 1 <= connectivity <= self.ndim):
            raise EmgradError(
                f"connectivity must be from 1 (faces) to {self.ndim} (corners), or None for the "
                f"fullest, not {connectivity!r}."
            )
        return int(connectivity)
