"""Each package imports only those below it, and only through their faces."""

import ast
import graphlib
import shutil
from dataclasses import dataclass
from functools import cache
from importlib.util import resolve_name

import pytest

from support import ROOT

TOP = "napari_emgrad"
SOURCE = ROOT / "src" / TOP

# From the bottom up. docs/explanation/architecture.md says what each is for.
LAYERS = """
    _errors _defaults _units kernels geometry jobs volume formats layouts archive warping _open
    _write multigrid intensity flicker alignment register assembly pinholes critical review scores
    raycast simulate gui cli __main__
""".split()  # noqa: SIM905 (a list would take a line for each name)
GUI_LIBRARIES = {"napari", "qtpy", "PyQt5", "PyQt6", "PySide6", "magicgui", "superqt", "vispy"}


@dataclass(frozen=True)
class Import:
    importer: str
    named: str
    """The module that the statement names. It may be a face."""
    defining: str
    """The module that the statement loads in the end."""


class Project:
    """The modules under a source folder, and every import in them, wherever it stands."""

    def __init__(self, source):
        self.files = {self._name(path, source): path for path in source.rglob("*.py")}
        self.packages = {name for name, path in self.files.items() if path.stem == "__init__"}
        self.faces = {package: self._face(package) for package in self.packages}
        self.imports = [found for module in self.files for found in self._imports(module)]

    @staticmethod
    def _name(path, source):
        parts = (TOP, *path.relative_to(source).with_suffix("").parts)
        return ".".join(parts).removesuffix(".__init__")

    def package_of(self, module):
        return module if module in self.packages else module.rpartition(".")[0]

    def _face(self, package):
        """For each name that the package's stub offers, the module that it comes from."""
        stub = self.files[package].with_suffix(".pyi")
        statements = ast.parse(stub.read_text("utf-8")).body if stub.exists() else []
        return {
            alias.name: resolve_name("." * node.level + node.module, package)
            for node in statements
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }

    def _defining(self, module, name):
        while name in self.faces.get(module, ()):
            module = self.faces[module][name]
        return module

    def _imports(self, module):
        package = self.package_of(module)
        for node in _import_nodes(self.files[module].read_text("utf-8")):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    yield Import(module, alias.name, alias.name)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names:
                    submodule = f"{base}.{alias.name}"
                    if submodule in self.files:
                        yield Import(module, submodule, submodule)
                    else:
                        yield Import(module, base, self._defining(base, alias.name))
            else:
                target = resolve_name(node.args[0].value, package)
                yield Import(module, target, target)


@cache
def _import_nodes(code):
    return [
        node
        for node in ast.walk(ast.parse(code))
        if isinstance(node, ast.Import | ast.ImportFrom) or _imports_by_name(node)
    ]


def _imports_by_name(node):
    return (
        isinstance(node, ast.Call)
        and ast.unparse(node.func).endswith(("import_module", "__import__"))
        and isinstance(node.args[0], ast.Constant)
    )


def layer_of(module):
    """None for the top package itself, and for other libraries."""
    top, *below = module.split(".")
    return below[0] if top == TOP and below else None


def violations(source):
    project = Project(source)
    found = [
        f"unlisted layer: {module}"
        for module in project.files
        if layer_of(module) not in (*LAYERS, None)
    ]
    if found:
        return found

    depends_on = {module: set() for module in project.files}
    for item in project.imports:
        where = f"{item.importer} imports {item.named}"
        own_layer = layer_of(item.importer)
        if item.named.split(".")[0] in GUI_LIBRARIES and own_layer != "gui":
            found.append(f"GUI library: {where}")
        if item.defining not in project.files:
            continue
        if item.defining != item.importer:
            depends_on[item.importer].add(item.defining)

        their_layer = layer_of(item.defining)
        if own_layer and their_layer and LAYERS.index(their_layer) > LAYERS.index(own_layer):
            found.append(f"upwards: {where}")
        owner, _, last_part = item.named.rpartition(".")
        inside_owner = f"{item.importer}.".startswith(f"{owner}.")
        if last_part.startswith("_") and not inside_owner:
            found.append(f"past the face: {where}")

    try:
        graphlib.TopologicalSorter(depends_on).prepare()
    except graphlib.CycleError as error:
        found.append("circle: " + " <- ".join(error.args[1]))
    return found


def test_the_source_keeps_to_its_layers():
    assert violations(SOURCE) == []


@pytest.mark.parametrize(
    ("file", "statement", "kind"),
    [
        ("volume/_source.py", "from .. import gui", "upwards"),
        ("volume/_source.py", "from napari_emgrad.gui.common._task import Task", "upwards"),
        ("volume/_source.py", "import napari_emgrad.cli", "upwards"),
        ("volume/_source.py", "from .. import deflicker", "upwards"),
        ("volume/_source.py", "def late():\n    from ..archive import Archive", "upwards"),
        ("volume/_source.py", "importlib.import_module('..gui', __package__)", "upwards"),
        ("_write.py", "import napari", "GUI library"),
        ("cli/_main.py", "from qtpy.QtCore import Qt", "GUI library"),
        ("cli/_main.py", "from ..jobs._job import Job", "past the face"),
        ("cli/_main.py", "from ..jobs import _job", "past the face"),
        ("gui/review/_widget.py", "from ..common._task import Task", "past the face"),
        ("jobs/_job.py", "from ._stages import run_stage", "circle"),
        ("jobs/_job.py", "from . import run_stage", "circle"),
        ("newcomer.py", "", "unlisted layer"),
    ],
)
def test_a_planted_violation_is_caught(tmp_path, file, statement, kind):
    copy = tmp_path / TOP
    shutil.copytree(SOURCE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / file).open("a", encoding="utf-8") as module:
        print(statement, file=module)
    assert kind in {violation.split(":")[0] for violation in violations(copy)}


def test_the_manual_lists_the_layers_in_their_order():
    page = (ROOT / "docs/explanation/architecture.md").read_text("utf-8")
    table = page[page.index("## The packages") :]
    places = [table.index(f"`{layer}`") for layer in LAYERS if layer != "__main__"]
    assert places == sorted(places)
