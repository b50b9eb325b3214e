"""The report is one small page, in which names stay text."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import napari_emgrad as eg
from napari_emgrad.assembly._choices import Choices
from napari_emgrad.assembly._findings import section_table
from napari_emgrad.assembly._page import Report
from napari_emgrad.assembly._survey import Survey
from napari_emgrad.volume import as_volume_data

from support.stacks import flickering, noise, save_slices

ODD = "=1+1 <img src=x onerror=alert(1)> &amp; {}.tif"
# This is added to a copy of the page, to say what the browser has made of it.
PROBE = """<script>onload = () => document.title = JSON.stringify({
  widths: [...document.images].map(image => image.naturalWidth),
  plots: [...document.querySelectorAll("polyline")].map(line => line.getBBox().width),
  text: document.body.innerText.replace(/[<>&]/g, sign => `[${sign.charCodeAt(0)}]`),
  overflow: document.documentElement.scrollWidth - innerWidth,
  requests: performance.getEntriesByType("resource").length,
})</script>"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    if sys.platform == "win32":
        pytest.skip("Windows allows no such names")
    folder = tmp_path_factory.mktemp("report")
    stack = flickering((9, 200, 200))
    stack[4] = 90
    return eg.assemble(save_slices(folder / "<b>in", stack, ODD), folder / "<i>a.tif")


def test_the_csv_has_the_same_figures_and_no_formula(result):
    table = pd.read_csv(result.report.with_suffix(".csv"))
    assert table["file"][4] == "'" + ODD.format(4)
    assert table["needs_a_look"].tolist() == result.table["needs_a_look"].tolist()
    for name in ("residual", "strain", "brightness_removed", "sharpness"):
        np.testing.assert_array_equal(table[name], result.table[name])


def test_a_real_browser_shows_the_page(result, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    (page := tmp_path / "alone.html").write_bytes(result.report.read_bytes() + PROBE.encode())
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path / 'user'}"]
    command = [browser, *flags, "--window-size=1000,900", "--dump-dom", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search(r"<title>(.*?)</title>", shown)[1].replace("&nbsp;", " "))
    assert len(seen["widths"]) >= 4
    assert min(seen["widths"]) > 0
    assert min(seen["plots"]) > 500
    assert (seen["requests"], max(seen["overflow"], 0)) == (0, 0)
    for text in (
        "[60]i[62]a.tif",
        "=1+1 [60]img src=x onerror=alert(1)[62] [38]amp; 4.tif",
        "Kazhdan",
    ):
        assert text in seen["text"]
    assert re.search(r"need.? a look.*blank.*Side views.*Sharpness.*methods", seen["text"], re.S)


def test_the_report_on_ten_thousand_bad_sections_is_under_ten_megabytes():
    count = 10_000
    random = np.random.default_rng(0)
    names = ("seam_mismatch", "seam_mismatch_before", "residual", "strain", "brightness_removed")
    figures = {
        name: random.uniform(0, 9, count).tolist() for name in (*names, "unevenness_removed")
    }
    figures["unplaced_tiles"] = figures["unmatched_overlaps"] = [0] * count
    view = noise((1200, 1000, 3))
    survey = Survey(*random.random((2, count, 16)), view, view, 9)
    table = section_table(range(count), ["x" * 200] * count, figures, survey)
    written = as_volume_data(np.broadcast_to(noise((1, 500, 500, 3)), (count, 500, 500, 3)))
    chosen = Choices(register="rigid", align="elastic")
    page = Report("a", "b", written, table, survey, [], chosen, ["y" * 300] * count).encode()
    assert b"Do not use this volume unchecked" in page
    assert 1e6 < len(page) < 10e6
