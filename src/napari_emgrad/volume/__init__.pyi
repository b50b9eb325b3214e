from ._array import COLOUR_SIZES, ArraySource, find_axes
from ._block_store import BlockStore
from ._cache import BlockCache, Cached, cached_block
from ._channels import (
    ChannelStack,
    channel_index,
    check_channel_count,
    join_channels,
    map_channels,
    pick_channel,
    rejoin_channels,
    require_no_channels,
    split_channels,
)
from ._cut import Cut
from ._data import Channel, Opening, Step, VolumeData, cropped, reduced_for_a_pass
from ._labels import require_no_labels, with_labels
from ._lazy import LazyArray, as_dask
from ._pyramid import Halved, Level, halve, holds_labels, overview, pyramid_shapes, reduced_shape
from ._raw import RawArray
from ._scratch import (
    NoRoom,
    Scratch,
    cheap_to_reread,
    copy_box,
    discarded_on_error,
    remove_scratch_files,
    rewriting,
    slice_sums,
)
from ._source import (
    FillingSource,
    LoggingSource,
    Reopenable,
    Source,
    check_volume,
    run_reading_stage,
)
from ._volume import Volume, as_volume_data

__all__ = [
    "COLOUR_SIZES",
    "ArraySource",
    "BlockCache",
    "BlockStore",
    "Cached",
    "Channel",
    "ChannelStack",
    "Cut",
    "FillingSource",
    "Halved",
    "LazyArray",
    "Level",
    "LoggingSource",
    "NoRoom",
    "Opening",
    "RawArray",
    "Reopenable",
    "Scratch",
    "Source",
    "Step",
    "Volume",
    "VolumeData",
    "as_dask",
    "as_volume_data",
    "cached_block",
    "channel_index",
    "cheap_to_reread",
    "check_channel_count",
    "check_volume",
    "copy_box",
    "cropped",
    "discarded_on_error",
    "find_axes",
    "halve",
    "holds_labels",
    "join_channels",
    "map_channels",
    "overview",
    "pick_channel",
    "pyramid_shapes",
    "reduced_for_a_pass",
    "reduced_shape",
    "rejoin_channels",
    "remove_scratch_files",
    "require_no_channels",
    "require_no_labels",
    "rewriting",
    "run_reading_stage",
    "slice_sums",
    "split_channels",
    "with_labels",
]
