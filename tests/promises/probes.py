"""Asks the product what it accepts and what it writes.

Keys and keywords are tried, not looked up, so an old name passes however its alias is built. A name
counts as refused if it draws the complaint that a made-up one does, whatever the wording.
"""

import csv
import inspect
import json
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

import envbayes as eb

MADE_UP = "qqq_made_up"
REPEATED_TABLES = {"data.matching.screen"}
ROWS = pd.DataFrame({"group": ["new"], "response": 1, "exposure": 1.0, "x1": 0.0, "kind": "open"})
# An update reads its data before its keywords, so nonsense would not get that far.
UPDATES = {"groups": {"new": np.zeros(2)}, "observations": ROWS}


class Nonsense:
    """No setting takes it, so a call ends before any work."""

    def __repr__(self):
        return "nonsense"


def complaint(attempt, name):
    try:
        attempt(name)
    except Exception as error:
        return str(error)
    return ""


def refused(attempt, names):
    """The names that `attempt` does not know. It cannot vouch for any if it takes a made-up one."""
    if not names:
        return []
    sentences = re.split(r"\n- |\. ", complaint(attempt, MADE_UP))
    refusal = next((sentence for sentence in sentences if MADE_UP in sentence), None)
    if refusal is None:
        return list(names)
    return [name for name in names if refusal.replace(MADE_UP, name) in complaint(attempt, name)]


class Parameters(NamedTuple):
    positional: list[str]
    keywords: list[str]  # all that can be given by name
    required: list[str]


def parameters(function):
    """Those that the signature lists."""
    listed = [
        one
        for one in inspect.signature(function).parameters.values()
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD) and one.name != "self"
    ]
    return Parameters(
        [one.name for one in listed if one.kind != one.KEYWORD_ONLY],
        [one.name for one in listed if one.kind != one.POSITIONAL_ONLY],
        [one.name for one in listed if one.default is one.empty],
    )


def refused_keywords(function, keywords):
    listed = parameters(function)
    data = UPDATES if getattr(function, "__name__", "") == "update" else {}
    required = {name: data.get(name, Nonsense()) for name in listed.required}
    others = [name for name in keywords if name not in listed.keywords]
    return refused(lambda name: function(**required | {name: Nonsense()}), others)


def refused_keys(model, table, keys, folder):
    """Of one table of a spec, such as "data.counts"."""
    return refused(lambda key: read_spec(model, table, key, "[[]]", folder), keys)


def refused_choices(model, table, key, choices, folder):
    def attempt(choice):
        read_spec(model, table, key, json.dumps(choice), folder)

    return refused(attempt, choices)


def read_spec(model, table, key, value, folder):
    """A spec with one key. All of a spec's errors come together, so it needs no data."""
    header = ""
    if table:
        header = f"[[{table}]]" if table in REPEATED_TABLES else f"[{table}]"
    (folder / "spec.toml").write_text(f'model = "{model}"\n{header}\n{key} = {value}\n')
    eb.read_spec(folder / "spec.toml")


def outputs(result, folder):
    """Each file that is written, with its keys or columns."""
    eb.write_outputs(result, folder)
    found = {}
    for path in sorted(folder.iterdir()):
        found[path.name] = []
        if path.suffix in (".json", ".geojson"):
            found[path.name] = sorted(set(key_paths(json.loads(path.read_text("utf-8")))))
        elif path.suffix == ".csv":
            found[path.name] = next(csv.reader(path.read_text("utf-8").splitlines()))
    return found


def key_paths(value, parent=""):
    """Nested keys, as in "checks[].passed". Programs look checks up by name, so those count too."""
    if isinstance(value, dict):
        for key, item in value.items():
            path = f"{parent}.{key}" if parent else key
            yield path
            yield from key_paths(item, path)
        if parent == "checks[]" and "name" in value:
            yield f"checks[{value['name']}]"
    elif isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{parent}[]")


def command_parameters(command):
    """A command's arguments in order, its flags, and those of either that must be given."""
    found = {"arguments": [], "flags": [], "required": []}
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            names = [parameter.metavar or parameter.name]
            found["arguments"] += names
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
            found["flags"] += names
        if parameter.required:
            found["required"] += names
    return found
