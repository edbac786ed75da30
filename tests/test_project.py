"""The layout, the wheel and the notebooks."""

import ast
import shutil
import subprocess
import sys
import zipfile

import nbformat
import pytest
from nbclient import NotebookClient

import envbayes as eb
from helpers import ROOT

LAYERS = ["data", "inference", "models", "envbayes"]
SOURCES = [path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: a relative import hides its layer"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_run_one_way():
    for path in SOURCES:
        for package, *parts in imports(path):
            if package == "envbayes":
                layer = parts[0] if parts and parts[0] in LAYERS else "envbayes"
                assert LAYERS.index(layer) <= LAYERS.index(path.parts[0]), (path, parts)
                if layer == path.parts[0] == "models":
                    assert parts[1] == path.parts[1], f"{path} imports another model"


def test_every_public_name_resolves():
    assert all(callable(getattr(eb, name)) for name in eb.__all__)


def test_the_wheel_holds_every_module_under_one_name(tmp_path):
    for layer in LAYERS:
        shutil.copytree(
            ROOT / layer, tmp_path / layer, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        files = {name for name in wheel.namelist() if ".dist-info/" not in name}
    modules = {f"envbayes/{path.as_posix().removeprefix('envbayes/')}" for path in SOURCES}
    examples = {f"envbayes/data/examples/{path.name}" for path in ROOT.glob("data/examples/*")}
    assert files == modules | examples | {"envbayes/py.typed", "envbayes/templates/report.html"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
