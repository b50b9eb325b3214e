"""What ``alpha="auto"`` has found, as a table and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ._automatic import ChannelSolution
from ._window import FEWEST_SLICES

if TYPE_CHECKING:
    import pandas as pd

_FAR_OFF = 4.0  # times the median slice's change
_SHARE_OF_THE_WORST = 0.2
_SLICES_NAMED = 6


@dataclass(frozen=True)
class Findings:
    """The flicker that was removed. Each array has a value for each slice."""

    brightness: np.ndarray
    unevenness: np.ndarray
    contrast: np.ndarray
    change: np.ndarray
    """The RMS of the three together."""

    @classmethod
    def of(cls, channels: Sequence[ChannelSolution]) -> "Findings":
        """Report each slice by the channel in which it was furthest off."""

        def furthest(values: list[np.ndarray]) -> np.ndarray:
            stacked = np.array(values)
            return np.take_along_axis(stacked, abs(stacked).argmax(axis=0)[None], axis=0)[0]

        return cls(
            brightness=furthest([channel.brightness for channel in channels]) + 0.0,
            unevenness=furthest([channel.unevenness for channel in channels]),
            contrast=np.exp(furthest([-np.log(channel.gains) for channel in channels])),
            change=furthest([channel.change for channel in channels]),
        )

    @property
    def has_too_few_slices(self) -> bool:
        return len(self.brightness) < FEWEST_SLICES

    @property
    def far_off(self) -> np.ndarray:
        """Mark the slices that were much further off than is usual in this stack."""
        unusual = _FAR_OFF * np.median(self.change)
        return self.change > max(unusual, _SHARE_OF_THE_WORST * self.change.max())

    def table(self) -> "pd.DataFrame":
        import pandas as pd  # It is slow to import, and the command does not need it.

        return pd.DataFrame(
            {
                "slice": np.arange(len(self.brightness)),
                "brightness": self.brightness,
                "unevenness": self.unevenness,
                "contrast": self.contrast,
                "far_off": self.far_off,
            }
        )

    def summary(self) -> str:
        if self.has_too_few_slices:
            return (
                f"It takes {FEWEST_SLICES} slices to tell flicker from tissue, so nothing was "
                "changed. To even out fewer slices, give alpha a number."
            )
        sentences = []
        if self.brightness.any():
            sentences.append(f"Brightness varied between slices by {_levels(self.brightness)}.")
        if self.unevenness.max() > 1e-4 * abs(self.brightness).max():
            sentences.append(f"Patches or bands within slices were {_levels(self.unevenness)} off.")
        if (self.contrast != 1).any():
            sentences.append(f"Contrast varied by {_rounded(100 * _rms(self.contrast - 1))}%.")
        if not sentences:
            return "No flicker was found, so nothing was changed."
        if self.far_off.any():
            sentences.append(_name_slices(np.flatnonzero(self.far_off).tolist()))
        return " ".join(sentences)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rounded(number: float) -> str:
    return f"{number:.0f}" if number >= 10 else f"{number:.2g}"


def _levels(values: np.ndarray) -> str:
    return f"{_rounded(_rms(values))} grey levels"


def _name_slices(slices: list[int]) -> str:
    if len(slices) == 1:
        return f"Slice {slices[0]} was far off."
    names = [str(z) for z in slices[:_SLICES_NAMED]]
    if len(slices) > _SLICES_NAMED:
        names.append(f"{len(slices) - _SLICES_NAMED} more")
    return f"Slices {', '.join(names[:-1])} and {names[-1]} were far off."
