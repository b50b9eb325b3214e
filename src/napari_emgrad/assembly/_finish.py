"""The last step that touches all pixels: it measures the flicker, and writes the volume once."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from .._defaults import AUTOMATIC, NODATA, SKIP
from .._errors import warn
from .._write import Destination, hole_policy, plan_output, write_result
from ..flicker import Deflickered, DeflickerOptions, deflicker_data
from ..formats import Resume, watched
from ..intensity import describe_clipping
from ..jobs import Job, on_cluster
from ..layouts import stamp_of
from ..volume import Volume, VolumeData
from ._choices import Decision
from ._steps import AS_ASKED, Run
from ._work_folder import Done


def preview_step(data: VolumeData, run: Run) -> tuple[Volume, Done]:
    """Return the finished volume, without writing it."""
    run.progress.skip("writing", "reporting")
    if _may_deflicker(data, run):
        run.progress.begin("deflickering")
    with on_cluster(run.job(), run.scheduler, [data.source]) as job:
        volume = _without_flicker(watched(data), run, job)
    return volume, _record(volume, data, run)


def write_step(data: VolumeData, run: Run, output: Destination, allow_holes: bool) -> Done:
    """Write the finished volume, unless the output is that already."""
    given = run.identity_of(data)
    asked = run.choices.of("deflicker") | {"format": output.format, "name": output.path.name}
    done = run.work.earlier("write", given, asked)
    if done and done.written_at == _time_of(output.path) and not output.overwrite:
        run.progress.skip("deflickering", "writing")
        return done

    def make(job: Job) -> Volume:
        volume = _without_flicker(data, run, job)
        run.progress.begin("writing")
        return volume

    plan_output(data, output.path, output.format, output.overwrite)
    run.progress.begin("deflickering" if _may_deflicker(data, run) else "writing")
    job = run.job(hole_policy=hole_policy(data, allow_holes))
    resume = Resume([data], asked, warn) if run.is_in_files else None
    volume = write_result(data, make, output, job, run.scheduler, resume)

    done = _record(volume, data, run)
    remarks = [done.summary, *(f"Left a hole: {hole}" for hole in data.unreadable_tiles())]
    if isinstance(volume, Deflickered):
        remarks.append(describe_clipping(volume))
    done = replace(done, summary="\n".join(filter(None, remarks)), given=given, asked=asked)
    done.written_at = _time_of(output.path)
    run.work.finish("write", done)
    return done


def _time_of(path: Path) -> int:
    stamp = stamp_of(path.parent, path.name)
    return stamp.modified if stamp else 0


def _may_deflicker(data: VolumeData, run: Run) -> bool:
    return run.choices.deflicker != SKIP and not data.holds_labels


def _without_flicker(data: VolumeData, run: Run, job: Job) -> Volume:
    if not _may_deflicker(data, run):
        return Volume(data)
    options = DeflickerOptions.checked(run.choices.deflicker)
    return deflicker_data(data, options, NODATA, job, may_keep_decoded=False)


def _record(volume: Volume, data: VolumeData, run: Run) -> Done:
    asked = run.choices.deflicker
    if data.holds_labels and asked != SKIP:
        return Done([Decision("deflicker", SKIP, "The values are labels.")])
    if asked != AUTOMATIC:
        return Done([Decision("deflicker", asked, AS_ASKED)])
    assert isinstance(volume, Deflickered)
    assert volume.table is not None
    # Of several channels, the one that was furthest off speaks for a section.
    table = volume.table.sort_values("brightness", key=abs).groupby("slice").last()
    figures: dict[str, list[Any]] = {
        "brightness_removed": table["brightness"].tolist(),
        "unevenness_removed": table["unevenness"].tolist(),
        "contrast_corrected": table["contrast"].tolist(),
    }
    reason = " ".join(str(volume.summary).splitlines())
    return Done([Decision("deflicker", AUTOMATIC, reason)], figures=figures)
