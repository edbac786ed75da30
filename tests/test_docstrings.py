"""Everything public has a docstring, and what a user calls describes its arguments and result."""

import ast
import inspect
import re
from importlib import import_module

import pytest

import envbayes as eb
from envbayes.models import REGISTRY, model_class
from import_graph import MODULES, ROOT

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
PACKAGES = sorted({"/".join(path.parent.parts[:2]) for path in MODULES.values()})


def undocumented(module, path):
    tree = ast.parse((ROOT / path).read_text(encoding="utf-8"))
    if not ast.get_docstring(tree):
        yield module
    for node in tree.body:
        if not isinstance(node, (*FUNCTIONS, ast.ClassDef)) or node.name.startswith("_"):
            continue
        if not ast.get_docstring(node):
            yield f"{module}.{node.name}"
        for method in node.body if isinstance(node, ast.ClassDef) else []:
            if not isinstance(method, FUNCTIONS) or method.name.startswith("_"):
                continue
            # An override may inherit its docstring, and one from another library's class too.
            _, *bases = getattr(import_module(module), node.name).__mro__
            is_override = any(method.name in vars(base) for base in bases)
            if not (ast.get_docstring(method) or is_override):
                yield f"{module}.{node.name}.{method.name}"


@pytest.mark.parametrize("package", PACKAGES)
def test_everything_public_has_a_docstring(package):
    files = {m: path for m, path in MODULES.items() if "/".join(path.parent.parts[:2]) == package}
    assert [name for pair in files.items() for name in undocumented(*pair)] == []


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


def faults(label, function, docstring, returns):
    """One that takes no arguments may say all in its summary."""
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if name not in ("self", "cls")]
    headings = re.findall(r"^\S[^:\n]*", section(docstring or "", "Parameters"), re.M)
    described = set(re.findall(r"\w+", " ".join(headings)))
    if lacking := [name for name in names if name not in described]:
        yield f"{label} does not describe {', '.join(lacking)}"
    if names and returns and not section(docstring or "", "(?:Returns|Yields)"):
        yield f"{label} does not say what it returns"


def function_faults(label, function, docstring):
    returns = inspect.signature(function).return_annotation not in (None, "None")
    return faults(label, function, docstring, returns)


def method_faults(cls):
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        owners = [base for base in cls.__mro__ if name in vars(base)]
        is_ours = all(base.__module__.startswith("envbayes") for base in owners)
        if callable(method) and is_ours and not name.startswith("_"):
            docstring = next(filter(None, (getattr(base, name).__doc__ for base in owners)), "")
            yield from function_faults(
                f"{cls.__name__}.{name}", method, inspect.cleandoc(docstring)
            )


def export_faults(export):
    if inspect.isfunction(export):
        yield from function_faults(export.__name__, export, inspect.getdoc(export))
    elif export.__module__.startswith("envbayes"):
        yield from method_faults(export)


@pytest.mark.parametrize(
    "name", sorted(set(eb.__all__) - {e.class_name for e in REGISTRY.values()})
)
def test_an_export_describes_its_arguments(name):
    assert [*export_faults(getattr(eb, name))] == []


@pytest.mark.parametrize("name", REGISTRY)
def test_a_model_and_its_results_describe_their_arguments(name):
    model, package = model_class(name), import_module(f"envbayes.models.{name}")
    exports = {getattr(package, export) for export in package.__all__}
    for owner in (model, *model.variants.values()):
        exports |= {estimator.result_class for estimator in owner.estimators.values()}
    found = [*faults(name, model.__init__, inspect.getdoc(model), returns=False)]
    assert found + [fault for export in exports for fault in export_faults(export)] == []
    assert section(inspect.getdoc(model), "Examples")


def test_a_lacking_part_is_named():
    def scale(values, factor=2, **others) -> float:
        """Scale them.

        Parameters
        ----------
        values, **others
            These, by a factor.
        """

    assert [*export_faults(scale)] == [
        "scale does not describe factor",
        "scale does not say what it returns",
    ]
