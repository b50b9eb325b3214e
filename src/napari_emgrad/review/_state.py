"""A result under review, with the images that it is about and the fixes made to them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._errors import EmgradError
from .._open import open_quietly
from .._units import format_shape
from ..critical import (
    FULLEST_CONNECTIVITY,
    CriticalComponents,
    DetectionOptions,
    LabelPair,
    LabelSource,
    detect,
    facts_of,
    ids_of,
    open_critical,
    result_folder,
    save_result,
)
from ..jobs import Job
from ..volume import VolumeData
from ._journal import Entry, Journal, default_folder
from ._repair import Originals, Repaired
from ._review import Review


@dataclass(frozen=True, eq=False)
class ReviewState:
    """All that the review of one result needs. A layer of errors carries it in its metadata.

    Slow steps return a new state, so they can run on another thread while this one is shown.
    """

    review: Review
    pair: LabelPair | None = None
    """The original images, if they are known. Without them nothing can be fixed."""
    repaired: Repaired | None = None
    """The prediction with the fixes so far. It is known whenever `pair` is."""

    def __deepcopy__(self, memo: Any) -> "ReviewState":
        return self  # napari copies a layer's metadata

    @classmethod
    def find(
        cls, pair: LabelPair, options: DetectionOptions, job: Job, earlier: "ReviewState | None"
    ) -> "ReviewState":
        """Find the errors. The `earlier` decisions carry over if they are about the same images."""
        found = detect(pair, options, job)
        folder = default_folder(found, pair.volumes[1].name)
        if earlier and folder == default_folder(earlier.found, earlier.name):
            journal = earlier.review.journal
        else:
            journal = Journal(folder)
        return cls(Review(found, journal))._with_pair(pair)

    @classmethod
    def open(cls, path: str) -> "ReviewState":
        """Open a saved result with its decisions, and its images if they are still there."""
        found = open_critical(path)
        state = cls(Review(found, Journal(result_folder(path))))
        image_paths = facts_of(found)["images"]
        if not all(image_paths):
            return state
        try:
            return state.with_images(*map(open_quietly, image_paths))
        except EmgradError:  # They have moved. The list can be reviewed without them.
            return state

    @property
    def found(self) -> CriticalComponents:
        return self.review.found

    @property
    def name(self) -> str:
        """The name of the prediction if that is known, and otherwise of the result."""
        return self.pair.volumes[1].name if self.pair else ids_of(self.found).name

    @property
    def options(self) -> DetectionOptions:
        """The options that the errors were found with."""
        return DetectionOptions(**facts_of(self.found)["settings"])

    @property
    def connectivity(self) -> int:
        return self.options.connectivity or FULLEST_CONNECTIVITY

    def with_images(self, truth: Any, prediction: Any) -> "ReviewState":
        """Return a state that knows the two arrays or volumes in which the errors were found."""
        return self._with_pair(LabelPair.of(truth, prediction, self.options.threshold))

    def _with_pair(self, pair: LabelPair) -> "ReviewState":
        shape = ids_of(self.found).source.shape
        if pair.shape != shape:
            raise EmgradError(
                f"{pair.truth.name}: is {format_shape(pair.shape)} voxels, and the errors were "
                f"found in {format_shape(shape)}. Choose the layers that they were found in."
            )
        facts = facts_of(self.found)
        originals = Originals(
            pair.truth, pair.prediction, self.connectivity, facts["is_mask"], facts["free_label"]
        )
        return ReviewState(self.review, pair, Repaired(originals))

    def with_fixes(self, fixes: list[Entry]) -> "ReviewState":
        """Return a state whose prediction has just these errors fixed."""
        if self.repaired is None:
            raise EmgradError("Fixing needs the images. Choose the truth and the prediction above.")
        return replace(self, repaired=self.repaired.with_fixes(fixes))

    def found_again(self, job: Job) -> "ReviewState":
        """Return a state that lists the errors of the fixed prediction, with the same decisions."""
        assert self.pair is not None
        assert self.repaired is not None
        prediction = LabelSource(self.repaired, "prediction", None, self.repaired.is_mask)
        fixed_pair = replace(self.pair, prediction=prediction)
        # Fixes always start from the original, so the facts remain those of the original.
        found = detect(fixed_pair, self.options, job, facts_of(self.found), quiet=True)
        return replace(self, review=Review(found, self.review.journal))

    def fixed_prediction(self) -> VolumeData:
        """Return the fixed prediction as a lazy volume, to show or to export."""
        assert self.pair is not None
        assert self.repaired is not None
        truth, prediction = self.pair.volumes
        return VolumeData.of(
            self.repaired,
            name=f"{self.name} fixed",
            voxel_size=ids_of(self.found).voxel_size,
            inputs=truth.inputs + prediction.inputs,
        )

    def save(self, path: Path, job: Job) -> None:
        """Write the result's folder, and keep the decisions there from now on."""
        save_result(self.found, path, overwrite=True, job=job)
        self.review.journal.move_to(path)
