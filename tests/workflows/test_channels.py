"""Fluorescence channels are opened, corrected, moved and written, each as itself."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.stacks import flickering, noise

NAMES = ("DAPI", "GFP", "=mCherry", "Cy5", "far red")
pytestmark = pytest.mark.filterwarnings("ignore:.*slice thickness")


def save_channels(path, channels):
    """`channels` is ordered channel, z, y, x."""
    metadata = {"axes": "CZYX", "Channel": {"Name": NAMES[: len(channels)]}}
    tifffile.imwrite(
        path, np.asarray(channels), ome=True, photometric="minisblack", metadata=metadata
    )
    return path


def texture(shape, seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return np.clip(120 + 30 * smooth / smooth.std(), 1, 255).astype("u1")


@pytest.mark.parametrize("count", [2, 4, 5])
@pytest.mark.parametrize("alpha", ["auto", 0.001])
def test_each_channel_is_deflickered_as_if_it_were_alone(tmp_path, count, alpha):
    channels = [flickering((12, 40, 48), seed=seed) for seed in range(count)]
    clean = eg.deflicker(eg.open_volume(save_channels(tmp_path / "a.tif", channels)), alpha=alpha)
    alone = [eg.deflicker(channel, alpha=alpha) for channel in channels]
    assert clean.channel_names == NAMES[:count]
    np.testing.assert_array_equal(clean, np.stack(alone, axis=-1))
    assert clean.clipped_share == pytest.approx(np.mean([each.clipped_share for each in alone]))
    if alpha == "auto":
        assert f"GFP: {alone[1].summary}" in clean.summary
        rows = clean.table[clean.table["channel"] == "GFP"]
        assert rows["brightness"].tolist() == alone[1].table["brightness"].tolist()


def test_the_fourth_channel_is_filtered_too(tmp_path):
    channels = noise((4, 3, 20, 24))
    sharp = eg.amplify_gradients(eg.open_volume(save_channels(tmp_path / "a.tif", channels)))
    np.testing.assert_array_equal(sharp[..., 3], eg.amplify_gradients(channels[3]))


@pytest.mark.parametrize("name", ["o.zarr", "o.tif", "o.ome.tif", "o", "o.n5", "o.precomputed"])
@pytest.mark.parametrize("count", [2, 3])
def test_a_command_writes_the_channels_back(tmp_path, name, count):
    channels = [flickering((6, 40, 48), seed=seed) for seed in range(count)]
    path = save_channels(tmp_path / "a.tif", channels)
    assert main(["deflicker", str(path), str(tmp_path / name)]) == 0
    saved = eg.open_volume(tmp_path / name)
    assert saved.channel_names == NAMES[:count]
    np.testing.assert_array_equal(saved[..., 1], eg.deflicker(channels[1]))


def test_a_channel_is_picked_by_its_name_or_number(tmp_path):
    path = save_channels(tmp_path / "a.tif", channels := noise((2, 3, 8, 9)))
    for wanted in ("GFP", "gfp", 1, "1"):
        np.testing.assert_array_equal(eg.open_volume(path, channel=wanted), channels[1])
    with pytest.raises(eg.EmgradError, match=r"no channel 2\. Choose from DAPI, GFP"):
        eg.open_volume(path, channel=2)
    for refusing in (eg.render_view, lambda volume: eg.score_voxels(volume, volume)):
        with pytest.raises(eg.EmgradError, match="--channel"):
            refusing(eg.open_volume(path))


def test_a_part_of_a_volume_keeps_its_channels(tmp_path):
    volume = eg.open_volume(save_channels(tmp_path / "a.tif", channels := noise((2, 3, 8, 9))))
    eg.write_volume(volume[1:, 2:], tmp_path / "part.zarr")
    part = eg.open_volume(tmp_path / "part.zarr", channel="GFP")
    np.testing.assert_array_equal(part, channels[1, 1:, 2:])


def test_sections_are_aligned_by_one_channel_and_all_are_moved(tmp_path):
    scene = texture((200, 200))
    tissue = np.stack([scene[y : y + 160, x : x + 160] for y, x in [(20, 20), (9, 27), (31, 14)]])
    path = save_channels(tmp_path / "a.tif", [noise(tissue.shape), tissue, 255 - tissue])
    out = tmp_path / "out"
    assert main(["align-stack", str(path), str(out), "--model", "shift", "--channel", "GFP"]) == 0
    for volume in (eg.open_volume(out), eg.align_stack(path, model="shift", channel=1).volume):
        assert volume.channel_names == NAMES[:3]
        middle = np.asarray(volume[:, 50:130, 50:130]).astype(float)
        assert np.ptp(middle[..., 1:], axis=0).mean() < 2
    assert eg.open_volume(out, channel=2).shape == volume.shape[:3]


def test_tiles_are_registered_by_one_channel_and_all_are_moved(tmp_path):
    scene = texture((260, 460))
    folder = tmp_path / "in"
    folder.mkdir()
    for name, (y, x), gain in (("a.tif", (0, 0), 1), ("b.tif", (4, 187), 0.8)):
        tile = scene[None, y : y + 256, x : x + 256]
        save_channels(folder / name, [noise(tile.shape, seed=x), tile, (gain * tile).astype("u1")])
    (folder / "tiles.csv").write_text("path,section,y,x\na.tif,0,0,0\nb.tif,0,0,180\n")
    assert eg.open_volume(folder).channel_names == NAMES[:3]

    out = tmp_path / "out"
    assert main(["register", str(folder), str(out), "--channel", "GFP", "--match-brightness"]) == 0
    assert ",=" not in (out / "tiles.csv").read_text()
    volume = eg.open_volume(out)
    assert volume.channel_names == NAMES[:3]
    inner = np.asarray(volume[0, 10:240, 10:430]).astype(float)
    assert np.corrcoef(inner[..., 1].ravel(), inner[..., 2].ravel())[0, 1] > 0.995
    (top, left) = np.unravel_index(
        np.argmin(
            [
                [abs(scene[y : y + 230, x : x + 420] - inner[..., 1]).mean() for x in range(18)]
                for y in range(18)
            ]
        ),
        (18, 18),
    )
    blurred = ndimage.gaussian_filter(scene[top : top + 230, left : left + 420].astype(float), 0.5)
    assert np.corrcoef(blurred.ravel(), inner[..., 1].ravel())[0, 1] > 0.96

    eg.write_volume(eg.open_volume(out, channel="GFP"), tmp_path / "one.csv")
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "one.csv"), volume[..., 1])
