"""What ``alpha="auto"`` has found, as a table and in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._jumps import running_median
from ._separate import FEWEST_SLICES

if TYPE_CHECKING:
    import pandas as pd

_FAR_OFF = 4.0  # times the median slice's change
_SHARE_OF_THE_WORST = 0.2
_SLICES_NAMED = 6
_ROUNDING_ERROR = 1e-4  # of the largest change
_SHORTEST_LEVEL = (
    3  # Fewer slices at an end of the stack are far off, and not a level of their own.
)


class Removed(NamedTuple):
    """What is taken from a slice of a channel: numbers, or arrays by channel and slice."""

    gain: Any = 1.0
    has_uneven_gain: Any = False
    brightness: Any = 0.0
    """How much too bright the slice was on average."""
    unevenness: Any = 0.0
    """The RMS of its patches and bands."""
    change: Any = 0.0
    """The RMS of all that is taken from its cells, by the gain too."""


@dataclass(frozen=True)
class Findings:
    """The flicker that was removed. Each array has a value for each slice."""

    brightness: np.ndarray
    unevenness: np.ndarray
    contrast: np.ndarray
    change: np.ndarray
    """The RMS of the three together."""
    present: np.ndarray
    """The numbers of the slices that are not wholly missing."""
    steps: Sequence[int]
    """The slices at which the brightness jumped, and then stayed."""
    shifts: Sequence[int]
    """The slices that are plainly not aligned with the one before."""
    shortened_window: int | None
    """How many slices were compared at once, if a lack of memory made that fewer than usual."""

    @classmethod
    def of(cls, channels: Removed, **others: Any) -> "Findings":
        """Report each slice by the channel in which it was furthest off."""

        def furthest(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, abs(values).argmax(axis=0)[None], axis=0)[0]

        return cls(
            brightness=furthest(channels.brightness) + 0.0,
            unevenness=furthest(channels.unevenness),
            contrast=np.exp(furthest(-np.log(channels.gain))),
            change=furthest(channels.change),
            **others,
        )

    @property
    def has_too_few_slices(self) -> bool:
        return len(self.present) < FEWEST_SLICES

    @property
    def new_levels(self) -> list[int]:
        """List the `steps` that have several slices on either side."""
        inner = self.present[_SHORTEST_LEVEL : 1 - _SHORTEST_LEVEL]
        return [z for z in self.steps if z in inner]

    @property
    def far_off(self) -> np.ndarray:
        """Mark the slices that were much further off than is usual at their level."""
        unusual = np.zeros_like(self.change)
        if not self.has_too_few_slices:
            for level in np.split(self.present, np.searchsorted(self.present, self.new_levels)):
                usual = np.median(self.change[level])
                if self.new_levels:  # In a long stack, the correction of a jump fades out slowly.
                    usual = np.maximum(usual, running_median(self.change[level]))
                unusual[level] = _FAR_OFF * usual
        return self.change > np.maximum(unusual, _SHARE_OF_THE_WORST * self.change.max())

    def table(self) -> "pd.DataFrame":
        import pandas as pd  # It is slow to import, and the command does not need it.

        return pd.DataFrame(
            {
                "slice": np.arange(len(self.brightness)),
                "brightness": self.brightness,
                "unevenness": self.unevenness,
                "contrast": self.contrast,
                "far_off": self.far_off,
                "shifted": np.isin(np.arange(len(self.brightness)), self.shifts),
            }
        )

    def summary(self) -> str:
        if self.has_too_few_slices:
            blank = " that are not blank" if len(self.present) < len(self.change) else ""
            return (
                f"It takes {FEWEST_SLICES} slices{blank} to tell flicker from tissue, so nothing "
                "was changed. To even out fewer, choose a fixed strength, such as alpha 0.001 "
                "(Normal in napari)."
            )
        sentences = self._describe_flicker() or ["No flicker was found, so nothing was changed."]
        if self.shifts:
            sentences.append(
                f"The stack is not aligned at {_name_slices(self.shifts)}, "
                "where tissue can be taken for flicker. Align it first."
            )
        if self.shortened_window:
            sentences.append(
                f"Only {self.shortened_window} slices at a time fitted in memory. "
                "With more memory, the result would be more exact."
            )
        return " ".join(sentences)

    def _describe_flicker(self) -> list[str]:
        brightness = self.brightness[self.present]
        unevenness = self.unevenness[self.present]
        contrast = self.contrast[self.present]
        sentences = []
        if abs(brightness).max() > _ROUNDING_ERROR * self.change.max():
            sentences.append(f"Brightness varied between slices by {_levels(brightness)}.")
        if unevenness.max() > _ROUNDING_ERROR * self.change.max():
            sentences.append(f"Patches or bands within slices were {_levels(unevenness)} off.")
        if (contrast != 1).any():
            sentences.append(f"Contrast varied by {_rounded(100 * _rms(contrast - 1))}%.")
        if not sentences:
            return []

        if self.new_levels:
            sentences.append(f"There was a lasting jump at {_name_slices(self.new_levels)}.")
        if far_off := np.flatnonzero(self.far_off).tolist():
            verb = "was" if len(far_off) == 1 else "were"
            sentences.append(f"{_name_slices(far_off).capitalize()} {verb} far off.")
        return sentences


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rounded(number: float) -> str:
    return f"{number:.0f}" if number >= 10 else f"{number:.2g}"


def _levels(values: np.ndarray) -> str:
    return f"{_rounded(_rms(values))} grey levels"


def _name_slices(slices: Sequence[int]) -> str:
    if len(slices) == 1:
        return f"slice {slices[0]}"
    names = [str(z) for z in slices[:_SLICES_NAMED]]
    if len(slices) > _SLICES_NAMED:
        names.append(f"{len(slices) - _SLICES_NAMED} more")
    return f"slices {', '.join(names[:-1])} and {names[-1]}"


@dataclass(frozen=True)
class ChannelFindings:
    """The `Findings` of channels that were each corrected by itself."""

    by_name: Mapping[str, Findings]

    @property
    def has_too_few_slices(self) -> bool:
        return any(findings.has_too_few_slices for findings in self.by_name.values())

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        tables = [each.table().assign(channel=name) for name, each in self.by_name.items()]
        return pd.concat(tables, ignore_index=True)

    def summary(self) -> str:
        return "\n".join(f"{name}: {each.summary()}" for name, each in self.by_name.items())
