"""Which source file imports which. Run it to list the cycles of more than two files."""

import ast
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "inference", "models", "envbayes"]
SOURCES = [path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


def module_name(path):
    parts = [part for part in path.with_suffix("").parts if part != "__init__"]
    return ".".join(parts if parts[0] == "envbayes" else ["envbayes", *parts])


MODULES = {module_name(path): path for path in SOURCES}


def imported_names(text):
    """Dotted names, wherever the import stands: in a function or under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import hides its layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_files(path):
    found = set()
    for name in imported_names((ROOT / path).read_text(encoding="utf-8")):
        if name.split(".")[0] == "envbayes":
            module = name if name in MODULES else name.rpartition(".")[0]
            assert module in MODULES, f"{path} imports {name} from a path that is only an alias"
            found.add(MODULES[module])
    return found


def source_graph():
    return {path: imported_files(path) for path in SOURCES}


def long_cycles(graph):
    """Each set of more than two files that all reach each other."""
    files = list(graph)
    edges = np.array([[other in graph[file] for other in files] for file in files])
    _, labels = connected_components(edges, connection="strong")
    large = np.flatnonzero(np.bincount(labels) > 2)
    return [sorted(str(files[n]) for n in np.flatnonzero(labels == label)) for label in large]


if __name__ == "__main__":
    for cycle in long_cycles(source_graph()):
        print(*cycle, sep="\n", end="\n\n")
