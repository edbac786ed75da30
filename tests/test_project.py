"""The layout and the docs."""

import ast
import re

import envbayes as eb
from envbayes.models import REGISTRY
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


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        for file, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
                assert anchor in slugs, (page.name, file, anchor)


def test_every_model_has_its_page_and_its_notebook_with_figures():
    for name in REGISTRY:
        assert f"docs/{name.replace('_', '-')}.md" in (ROOT / "README.md").read_text("utf-8")
        assert (ROOT / f"notebooks/{name}.ipynb").exists()
    assert all("image/png" in one.read_text("utf-8") for one in ROOT.glob("notebooks/*.ipynb"))
