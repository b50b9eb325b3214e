"""The manual's examples run as printed, and its links lead somewhere.

The blocks of a page run in order, in one folder. Each Python block starts in an empty namespace.
A `text` block right after an example is the output to expect. A `csv` block is a file for the
reader to save, under the last name that the text before it gives.
"""

import re
import shlex
import shutil
import tomllib
import zipfile
from dataclasses import dataclass

import pytest

import napari_emgrad as eg
from napari_emgrad import gui
from napari_emgrad.cli import COMMANDS, build_parser, main
from napari_emgrad.simulate import Slides, tubes

from support import ROOT
from support.slides import CLEAN, seeds_of
from support.stacks import flickering, save_slices

DOCS = ROOT / "docs"
MANUAL = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md"]
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@dataclass
class Example:
    language: str
    code: str
    text_before: str
    output: str | None = None


def examples_in(text):
    examples = []
    end = 0
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        text_before = text[end : block.start()]
        end = block.end()
        if language == "text" and examples and not text_before.strip():
            examples[-1].output = code
        elif language in ("sh", "python", "csv"):
            examples.append(Example(language, code, text_before))
    return examples


def run_commands(script):
    """Lines for other programs, such as pip, are left out. A cluster is only asked for."""
    for line in script.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "emgrad":
            continue
        needs_a_cluster = getattr(build_parser().parse_args(arguments), "scheduler", None)
        if not needs_a_cluster:
            assert main(arguments) == 0, line


def comparable(output, folder):
    """Leaves out what differs between machines: times, and the way to write a path."""
    output = output.replace("\\", "/").replace(f"{folder.as_posix()}/", "")
    return re.sub(r" in \d+ (s|min)\b", " in a while", output)


def run_examples(text, folder, capsys):
    for example in examples_in(text):
        if "<!-- not run:" in example.text_before:
            compile(example.code, "example", "exec")
        elif example.language == "python":
            exec(example.code, {})
        elif example.language == "sh":
            run_commands(example.code)
        else:
            name = re.findall(r"`(\S+\.csv)`", example.text_before)[-1]
            (folder / name).write_text(example.code, "utf-8")
        printed = capsys.readouterr().out
        if example.output is not None:
            assert comparable(printed, folder) == comparable(example.output, folder)


@pytest.fixture(scope="module")
def readers_data(tmp_path_factory):
    """Small stand-ins for the reader's own files, under the names that the guides give them."""
    folder = tmp_path_factory.mktemp("readers-data")
    save_slices(folder / "sections", flickering((10, 64, 64)))
    eg.simulate_archive(
        folder / "acquisition", sections=2, tile_size=200, rotation=0, updates=False
    )

    (folder / "grid").mkdir()
    save_slices(folder / "grid/s0", flickering((16, 32, 32)))
    for index, path in enumerate(sorted((folder / "grid/s0").iterdir())):
        path.rename(path.with_name(f"t{index}.tif"))

    seeds = seeds_of(Slides(3, (440, 660), radius=0.007, **CLEAN).save(folder / "scans"))
    rows = ["file,mark,y,x", *(",".join(map(str, seed)) for seed in seeds)]
    (folder / "seeds.csv").write_text("\n".join(rows) + "\n")

    truth, prediction = tubes((20, 64, 64), filled=0.1)
    labels = {"truth.tif": truth, "prediction.tif": prediction, "prediction.ome.zarr": prediction}
    for name, volume in labels.items():
        eg.write_volume(volume, folder / name, voxel_size=(1000, 1000, 1000))
    with zipfile.ZipFile(folder / "neurons.zip", "w") as archive:
        archive.writestr("a.swc", "1 0 2 515 515 1 -1\n2 0 9 530 540 1 1\n")
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, in which `emgrad view` opens its inputs but no window."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gui, "launch", lambda *_, **__: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in MANUAL if examples_in(page.read_text("utf-8"))], ids=name_of
)
def test_the_examples_run_as_printed(page, folder, capsys, request):
    if page.parent.name == "how-to":
        shutil.copytree(request.getfixturevalue("readers_data"), folder, dirs_exist_ok=True)
    run_examples(page.read_text("utf-8"), folder, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in ("demo", "view")])
def test_the_example_in_a_commands_help_runs(name, folder, readers_data):
    if name != "simulate":
        shutil.copytree(readers_data, folder, dirs_exist_ok=True)
    run_commands(COMMANDS[name].example)


@pytest.mark.parametrize(
    ("page", "error"),
    [
        ("```python\nprint(eg)\n```\n", NameError),
        ("```python\nx = 1\n```\n\n```python\nprint(x)\n```\n", NameError),
        ("```python\nprint(1)\n```\n\n```text\n2\n```\n", AssertionError),
        ("```sh\nemgrad info absent\n```\n", AssertionError),
        ("```sh\nemgrad convert a b --scheduler c --no-such-flag\n```\n", SystemExit),
    ],
)
def test_a_wrong_example_is_caught(page, error, folder, capsys):
    with pytest.raises(error):
        run_examples(page, folder, capsys)


def anchors_of(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            assert anchor in anchors_of(target), f"{path}#{anchor}"


def test_menus_are_named_as_napari_shows_them():
    from npe2 import PluginManifest

    manifest = PluginManifest.from_file(ROOT / "src/napari_emgrad/napari.yaml")
    offered = {
        "Plugins": [widget.display_name for widget in manifest.contributions.widgets],
        "File > Open Sample": [data.display_name for data in manifest.contributions.sample_data],
    }
    real = {"Plugins > Install/Uninstall Plugins", f"Plugins > {manifest.display_name}"}
    for menu, entries in offered.items():
        real |= {f"{menu} > {manifest.display_name} > {entry}" for entry in entries}

    text = " ".join(" ".join(page.read_text("utf-8").split()) for page in PAGES)
    named = set(re.findall(r"\*((?:Plugins|File > Open Sample) > [^*]+)\*", text))
    assert named == real


def test_the_extras_that_are_named_exist():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = set(",".join(re.findall(r'"\.\[([\w,]+)\]"', text)).split(","))
    assert named <= project["optional-dependencies"].keys()


@pytest.mark.parametrize(("page", "names"), [("python.md", eg.__all__), ("commands.md", COMMANDS)])
def test_the_reference_lists_everything(page, names):
    text = (DOCS / "reference" / page).read_text("utf-8")
    assert [name for name in names if f"`{name}`" not in text] == []
