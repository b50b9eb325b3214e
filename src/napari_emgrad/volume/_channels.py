"""Volumes of several channels, such as the stains of a fluorescence picture.

Such a volume has a fourth axis, as a colour volume has. But its channels have nothing to do with
each other, so an operation splits it into grey volumes, and joins its results again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import EmgradError
from .._units import format_shape
from ..geometry import Box
from ..jobs import Job, ReadEvent, ReadLog
from ._data import Channel, VolumeData
from ._pyramid import Level
from ._source import LoggingSource, Source

_MOST_CHANNELS = 256
_NAMES_LISTED = 20


class ChannelStack(LoggingSource):
    """A source whose channels, or colours, are separate grey sources."""

    def __init__(self, channels: Sequence[Source]) -> None:
        first = channels[0]
        super().__init__(first.name, (*first.shape, len(channels)), first.dtype)
        self.chunks = first.chunks
        self.compressed = first.compressed
        self.read_cost = first.read_cost + 1
        self.overhead_bytes = max(channel.overhead_bytes for channel in channels)
        self.resident_bytes = sum(channel.resident_bytes for channel in channels)
        self.portable = all(channel.portable for channel in channels)
        self._channels = channels

    def one_channel(self, index: int) -> Source:
        return self._channels[index]

    def prepare(self, job: Job) -> None:
        for index, channel in enumerate(self._channels):
            channel.prepare(job.part(f"channel {index}"))

    def name_section(self, z: int) -> str:
        return self._channels[0].name_section(z)

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        for index, channel in enumerate(self._channels):
            events: ReadLog = []
            out[..., index] = channel.read_logged(box, events)
            log += [replace(event, channel=index) for event in events]

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        for index, channel in enumerate(self._channels):
            channel.merge_events([event for event in events if event.channel == index])


def join_channels(parts: Sequence[VolumeData], channels: Sequence[Channel]) -> VolumeData:
    """Make one volume of grey ones that have one shape. It takes the metadata of the first.

    A channel without a name is called by its number, from 0.
    """
    first = parts[0]
    if len(parts) == 1:
        return first
    check_channel_count(first.source.name, len(parts))
    for part in parts:
        _require_alike(part.source, first.source)
    levels = tuple(
        Level(ChannelStack([level.source for level in alike]), alike[0].factor)
        for alike in zip(*(part.levels for part in parts), strict=False)
    )
    inputs = {id(item): item for part in parts for item in part.inputs}
    return replace(
        first,
        source=ChannelStack([part.source for part in parts]),
        levels=levels,
        inputs=tuple(inputs.values()),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        unreadable_tiles=partial(_unreadable_tiles, parts),
        channels=_with_distinct_names(channels),
    )


def check_channel_count(name: object, count: int) -> None:
    """Refuse more channels than a microscope has. Call it before opening each of them."""
    if count > _MOST_CHANNELS:
        raise EmgradError(
            f"{name}: has {count} channels, past the limit of {_MOST_CHANNELS}. If they are "
            "slices, save the file with that axis named z."
        )


def _require_alike(part: Source, first: Source) -> None:
    if part.is_colour:
        raise EmgradError(f"{part.name}: has several channels in colour. Save one by itself.")
    if (part.shape, part.dtype) != (first.shape, first.dtype):
        raise EmgradError(
            f"{first.name}: one channel is {format_shape(first.shape)} {first.dtype}, and another "
            f"{format_shape(part.shape)} {part.dtype}. Choose one with --channel."
        )


def _unreadable_tiles(parts: Sequence[VolumeData], box: Box | None = None) -> list[str]:
    return list(dict.fromkeys(hole for part in parts for hole in part.unreadable_tiles(box)))


def _with_distinct_names(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    names = [channel.name.strip() or str(number) for number, channel in enumerate(channels)]
    return tuple(
        channel._replace(name=name if names.count(name) == 1 else f"{name} {number}")
        for number, (channel, name) in enumerate(zip(channels, names, strict=True))
    )


def split_channels(data: VolumeData) -> list[VolumeData]:
    """Return a grey volume for each channel. A grey or colour volume is returned by itself."""
    return [_one_channel(data, index) for index in range(len(data.channels))] or [data]


def _one_channel(data: VolumeData, index: int) -> VolumeData:
    name = data.channels[index].name
    opening = data.opening
    return replace(
        data,
        source=data.source.one_channel(index),
        levels=tuple(Level(level.source.one_channel(index), level.factor) for level in data.levels),
        channels=(),
        chosen_channel=data.channels[index],
        opened_from=None,
        opening=opening and opening._replace(options=opening.options | {"channel": name}),
    )


def pick_channel(data: VolumeData, wanted: str | int) -> VolumeData:
    """Return the channel that has this name, in any letter case, or else this number from 0."""
    names = [channel.name for channel in data.channels]
    if not names:
        raise EmgradError(
            f"{data.source.name}: has no channels to choose from, so channel does not apply. "
            "Leave it out."
        )
    index = channel_index(names, wanted)
    if index is None:
        listed = ", ".join(names[:_NAMES_LISTED])
        raise EmgradError(f"{data.source.name}: has no channel {wanted}. Choose from {listed}.")
    return _one_channel(data, index)


def channel_index(names: Sequence[str], wanted: str | int) -> int | None:
    """Find a channel by its name, by that in another letter case, or by its number from 0."""
    text = str(wanted)
    if isinstance(wanted, str):
        if text in names:
            return names.index(text)
        folded = [name.casefold() for name in names]
        if folded.count(text.casefold()) == 1:
            return folded.index(text.casefold())
    return int(text) if text.isdecimal() and int(text) < len(names) else None


def map_channels(data: VolumeData, operation: Callable[[VolumeData], VolumeData]) -> VolumeData:
    """Apply an operation to each channel, or to the whole of a grey or colour volume."""
    return rejoin_channels(data, [operation(part) for part in split_channels(data)])


def rejoin_channels(data: VolumeData, results: Sequence[VolumeData]) -> VolumeData:
    """Join what an operation has made of each of the `split_channels` of `data`."""
    if not data.channels:
        return results[0]
    return replace(join_channels(results, data.channels), chosen_channel=None)


def require_no_channels(data: VolumeData, purpose: str) -> None:
    """Refuse a volume of several channels, where one must be chosen for some `purpose`."""
    if data.channels:
        listed = ", ".join(channel.name for channel in data.channels[:_NAMES_LISTED])
        raise EmgradError(
            f"{data.source.name}: has the channels {listed}. Choose one {purpose}, with --channel "
            "(channel= in open_volume)."
        )
