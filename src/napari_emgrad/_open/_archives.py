"""Opens a list of tiles as a volume, with an archive for each of its channels."""

from collections.abc import Sequence
from dataclasses import replace

from .._errors import WarningSink
from ..archive import Archive, Style, archive_data
from ..layouts import LayoutOptions, TileList
from ..volume import Channel, VolumeData, join_channels
from ._files import Refresh


def open_archive(
    tiles: TileList,
    options: LayoutOptions,
    keep_colour: bool,
    style: Style,
    sink: WarningSink | None,
) -> tuple[VolumeData, Refresh]:
    """Open the channel that the options name, or else all that there are."""
    first = _Followed(Archive(tiles, options, keep_colour, sink), style)
    channels = first.archive.channels() if options.channel is None else []
    if len(channels) == 1 and first.archive.tiles.channels:  # The files may hold others too.
        chosen = replace(options, channel=channels[0].name)
        first = _Followed(Archive(tiles.with_options(chosen), chosen, keep_colour, sink), style)
    if len(channels) < 2:
        return first.data, first.refresh

    parts = []
    for channel in channels:
        chosen = replace(options, channel=channel.name)
        parts.append(_Followed(Archive(tiles.with_options(chosen), chosen, False, sink), style))
    if joined := _joined(parts, channels):
        return joined, lambda: _refreshed(parts, channels)
    names = ", ".join(channel.name for channel in channels)
    note = f"The channels {names} cover different areas, so only the first is shown. Use --channel."
    return replace(first.data, notes=(note, *first.data.notes)), first.refresh


class _Followed:
    """An archive, and the state of it that is shown."""

    def __init__(self, archive: Archive, style: Style) -> None:
        self.archive = archive
        self._style = style
        self._shown = archive.open()
        self.data = replace(archive_data(archive, self._shown, style), notes=tuple(archive.notes()))

    def refresh(self) -> VolumeData | None:
        self.archive.refresh()  # A widget may have done so too, so compare the snapshots.
        snapshot = self.archive.snapshot
        if snapshot is None or snapshot.number == self._shown.number:
            return None
        self._shown = snapshot
        self.data = archive_data(self.archive, snapshot, self._style)
        return self.data


def _joined(parts: Sequence[_Followed], channels: Sequence[Channel]) -> VolumeData | None:
    """Return None while the channels differ, as they do until the microscope has taken them all."""
    volumes = [part.data for part in parts]
    if len({(data.origin, data.source.shape) for data in volumes}) > 1:
        return None
    return join_channels(volumes, channels)


def _refreshed(parts: Sequence[_Followed], channels: Sequence[Channel]) -> VolumeData | None:
    changes = [part.refresh() for part in parts]
    return _joined(parts, channels) if any(changes) else None
