"""An alignment together with its series, and with the folder that it is saved in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from .._defaults import AUTOMATIC, STACK_MODELS
from .._errors import EmgradError
from .._open import open_saved_alignment
from ..formats import Resume, check_unchanged, resumable_beside, watched
from ..jobs import Job, on_cluster
from ..volume import VolumeData
from ..warping import SavedAlignment, Series, check_alignment_folder, save_alignment, warped_data
from ._find import find_alignment
from ._record import Alignment
from ._report import Row, report_rows, summary

Edit = Callable[[Alignment, Series, Job], Alignment]


@dataclass(frozen=True)
class Outcome:
    """What the function, the command and the widget all work with. An edit makes a new one."""

    series: Series
    alignment: Alignment
    folder: Path | None = None
    saved: SavedAlignment | None = None
    """What the folder held when it was last read or written."""

    @classmethod
    def find(
        cls,
        series: Series,
        model: str,
        folder: Path | None,
        job: Job,
        *,
        overwrite: bool = False,
        scheduler: Any = None,
        resume: Resume | None = None,
    ) -> "Outcome":
        """Align a series, and save the result if there is a `folder`."""
        if model not in (*STACK_MODELS, AUTOMATIC):
            raise EmgradError(f"Unknown model {model!r}. Choose from {', '.join(STACK_MODELS)}.")
        data = series.data
        if len(series.regions) < 2:
            raise EmgradError(f"{data.source.name}: has one section, so there is nothing to align.")
        if folder is None:
            with on_cluster(job, scheduler, [data.source]) as running_job:
                return cls(series, find_alignment(data, series.regions, model, running_job))

        check_alignment_folder(folder, series, overwrite)
        data = watched(data)
        with (
            resumable_beside(folder, job, resume) as (work_folder, resumable_job),
            on_cluster(resumable_job, scheduler, [data.source], work_folder) as running_job,
        ):
            alignment = find_alignment(data, series.regions, model, running_job)
            check_unchanged(data)
            check_alignment_folder(folder, series, overwrite)  # Hours may have passed.
            return cls(series, alignment, folder)._save(job)

    @classmethod
    def open(cls, folder: Path) -> "Outcome":
        series, saved = open_saved_alignment(folder)
        try:
            alignment = Alignment.restored(saved.warps, saved.shape, saved.details)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise EmgradError(
                f"{folder}: its report on the sections is damaged ({error}). The volume still "
                "opens. To review it, align the sections again."
            ) from None
        return cls(series, alignment, folder, saved)

    def edited(self, edit: Edit, job: Job) -> "Outcome":
        """Make an edit, and save it at once."""
        return replace(self, alignment=edit(self.alignment, self.series, job.local()))._save(job)

    def _save(self, job: Job) -> "Outcome":
        if self.folder is None:
            return self
        alignment = self.alignment
        fields: dict[str, Any] = {
            "warps": alignment.warps,
            "shape": alignment.shape,
            "details": alignment.details(),
        }
        wanted = replace(self.saved, **fields) if self.saved else SavedAlignment(**fields)
        save_alignment(self.folder, self.series, wanted, job)
        return replace(self, saved=wanted)

    @cached_property
    def data(self) -> VolumeData:
        """The aligned volume."""
        return warped_data(self.series, self.alignment.warps, self.alignment.shape)

    @cached_property
    def rows(self) -> list[Row]:
        return report_rows(self.alignment)

    @property
    def summary(self) -> str:
        return summary(self.alignment, self.rows)
