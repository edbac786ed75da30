"""Record what this checkout offers, so that tests/promises holds later releases to it.

    .venv/bin/python scripts/record-release.py

Run it once, on the commit that is released. It writes tests/promises/released/COMMIT.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, TypeAliasType, get_args, get_origin

import typer

import envbayes as eb
from envbayes.cli import app
from envbayes.data.core.settings import Settings
from envbayes.models import REGISTRY, model_class
from envbayes.spec import SECTIONS

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from promises import objects, probes  # noqa: E402

PACKAGES = ["envbayes", "envbayes.inference.steps", *(f"envbayes.models.{n}" for n in REGISTRY)]
# The docs send users to these by their paths.
DOCUMENTED = {
    "envbayes.inference.potts.constant": ["sample_path"],
    "envbayes.inference.potts.em": ["Emission"],
}
# The endings of classes that users are handed, and never call.
HANDED_OUT = (
    "Backtest",
    "Comparison",
    "Emission",
    "Error",
    "Estimate",
    "Fit",
    "Prediction",
    "Simulation",
)
# Every result offers these, whether or not a page names them.
BASIC = {"converged", "detail", "failures", "message", "options", "passed", "tables"}
# Inner parts that only share their name with an option, a column or another object's member.
NAMESAKES = {
    "fit": {"files", "method", "weights"},
    "model": {"adjustment", "step", "target", "without"},
}
# A point estimate has these only to refuse them.
POSTERIOR_ONLY = {"draws", "extend", "log_likelihood", "posterior_predictive"}
FIXTURES = sorted(path.stem for path in ROOT.glob("tests/fixtures/*.nc"))


def documented_code() -> list[str]:
    """Each code cell, block and span of the README, the docs and the notebooks."""
    prose = [path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))]
    code = []
    for path in ROOT.glob("notebooks/*.ipynb"):
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            (code if cell["cell_type"] == "code" else prose).append("".join(cell["source"]))
    for text in prose:
        code += [inside for _, inside in re.findall(r"(?s)(`+)(.+?)\1", text)]
    return code


def choices(annotation: Any) -> list[str]:
    if isinstance(annotation, TypeAliasType):
        return choices(annotation.__value__)
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def spec_tables(table: str, settings: type[Settings]) -> Iterator[tuple[str, dict[str, list[str]]]]:
    """A table and those within it: each key, with its choices if it has a list of them."""
    yield table, {key: choices(field.annotation) for key, field in settings.fields_by_key().items()}
    for name in settings.model_fields:
        if section := settings.section(name):
            yield from spec_tables(f"{table}.{name}", section)


def specs() -> dict[str, dict[str, dict[str, list[str]]]]:
    found = {}
    for name in REGISTRY:
        model = model_class(name)
        tables: dict[str, dict[str, list[str]]] = {
            "": {key: [] for key in SECTIONS if key != "model"},
            "priors": {key: [] for key in model.parameters},
        }
        tables.update(spec_tables("data", model.sources_class))
        tables.update(spec_tables("options", model.options_class))
        tables.update(spec_tables("sampler", model.sampler_class))
        if model.backtest_class:
            tables.update(spec_tables("backtest", model.backtest_class))
        found[name] = tables
    return found


def commands() -> dict[str, dict[str, list[str]]]:
    program: Any = typer.main.get_command(app)
    return {
        name: probes.command_parameters(command)
        for name, command in {"": program, **program.commands}.items()
    }


class Names:
    """Public names, and the members of public objects that the docs or notebooks use."""

    def __init__(self, spec_keys: set[str]) -> None:
        code = documented_code()
        text = "\n".join(code)
        self.attributes = set(re.findall(r"\.([a-z]\w*)", text)) | BASIC
        self.of_models = set(re.findall(r"\bmodel\.(\w+)", text)) | BASIC
        calls = re.findall(r"\b[a-z]\w*(?=\()|\bplot_\w+", text)
        self.mentioned = self.attributes | {*calls, *code}
        self.keywords = sorted(spec_keys | set(re.findall(r"\b([a-z]\w*)=", text)))

    def record(self) -> dict[str, dict[str, Any]]:
        found = {}
        exported = {path: import_module(path).__all__ for path in PACKAGES} | DOCUMENTED
        for path, names in exported.items():
            module = import_module(path)
            found[f"module {path}"] = {
                member: self.call(getattr(module, member)) for member in names
            }
        found["module envbayes"]["__version__"] = None
        labels = [f"class {name}" for name in objects.CLASSES]
        labels += [f"simulation {name}" for name in REGISTRY]
        labels += [f"fit {name}" for name in FIXTURES]
        labels += {objects.saved(name).model.name: f"model {name}" for name in FIXTURES}.values()
        for label in [*labels, *objects.REPORTS, *objects.OTHERS]:
            owner = objects.find(label)
            found[label] = {
                name: self.call(getattr(owner, name)) if is_method(owner, name) else None
                for name in dir(owner)
                if self.is_promised(label.split()[0], owner, name)
            }
        return found

    def is_promised(self, kind: str, owner: Any, name: str) -> bool:
        if name.startswith("_") or is_inherited(owner, name):
            return False
        if kind == "class":  # all but its class methods are reached through an instance
            return inspect.ismethod(getattr(owner, name)) and name in self.mentioned
        if kind == "fit" and not owner.sampled and name in POSTERIOR_ONLY:
            return False
        if kind == "simulation":
            return True
        if name in NAMESAKES.get(kind, ()):
            return False
        if kind in ("model", "fit") and not is_method(owner, name):
            return name in (self.of_models if kind == "model" else self.attributes)
        return name in self.mentioned

    def call(self, function: Any) -> dict[str, list[str]] | None:
        """Its parameters, with the keywords that it takes and does not list."""
        if inspect.isclass(function) and function.__name__.endswith(HANDED_OUT):
            return None
        listed, others = probes.parameters(function), []
        kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
        if inspect.Parameter.VAR_KEYWORD in kinds:
            refused = probes.refused_keywords(function, self.keywords)
            others = [name for name in self.keywords if name not in (*refused, *listed.keywords)]
        return listed._replace(keywords=[*listed.keywords, *others])._asdict()


def is_method(owner: Any, name: str) -> bool:
    member = inspect.getattr_static(owner, name)
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


def is_inherited(owner: Any, name: str) -> bool:
    """Whether a member is another package's, which makes its own promises."""
    classes = inspect.getmro(owner if inspect.isclass(owner) else type(owner))
    home = next((base for base in classes if name in vars(base)), classes[0])
    return not home.__module__.startswith("envbayes")


def outputs() -> dict[str, dict[str, list[str]]]:
    found = {}
    for label in [*(f"fit {name}" for name in FIXTURES), *objects.REPORTS]:
        with tempfile.TemporaryDirectory() as folder:
            found[label] = probes.outputs(objects.find(label), Path(folder))
    return found


def write(path: Path, record: dict[str, dict[str, Any]]) -> None:
    """JSON with a line for each name."""
    blocks = []
    for label, names in record.items():
        lines = ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in names.items()
        )
        blocks.append(f" {json.dumps(label)}: {{\n{lines}\n }}")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def main() -> None:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    folder = ROOT / "tests/promises/released" / git("rev-parse", "--short=7", "HEAD")
    if folder.exists():
        sys.exit(f"{folder} exists, and a record is never made again.")
    if git("status", "--porcelain", "envbayes", "models", "inference", "data", "docs", "notebooks"):
        sys.exit("The source or docs differ from the commit. Commit or stash the changes first.")
    record: dict[str, Any] = {"specs": specs(), "commands": commands()}
    keys = {key for model in record["specs"].values() for table in model.values() for key in table}
    record |= {"names": Names(keys).record(), "outputs": outputs()}
    folder.mkdir(parents=True)
    for name, content in record.items():
        write(folder / f"{name}.json", content)
    print(f"Recorded envbayes {eb.__version__} in {folder}")


if __name__ == "__main__":
    main()
