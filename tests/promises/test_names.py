"""Released names, members and arguments stay. Keep an old name as an alias."""

import inspect

import numpy as np
import pymc as pm
import pytest

import envbayes as eb
from promises import objects, probes
from promises.record import recorded


def broken_calls(function, released):
    """How a call that worked in the release could fail now."""
    now = probes.parameters(function)
    for keyword in probes.refused_keywords(function, released["keywords"]):
        yield f"no longer takes `{keyword}`"
    # A parameter may have a new name in its old place, as long as the old keyword is taken.
    renamed = {}
    for place, name in enumerate(released["positional"]):
        if place >= len(now.positional) or (name in now.keywords and now.positional[place] != name):
            yield f"no longer takes `{name}` as argument {place + 1}"
        else:
            renamed[now.positional[place]] = name
    for name in now.required:
        if renamed.get(name, name) not in released["required"]:
            yield f"now requires `{name}`"


def broken_members(owner, released):
    for name, call in released.items():
        # A property is not evaluated, as some build a graph.
        is_listed = not inspect.ismodule(owner) and name in dir(owner)
        if not (is_listed or hasattr(owner, name)):
            yield f"`{name}` is gone"
        elif call and not callable(getattr(owner, name)):
            yield f"`{name}` can no longer be called"
        elif call:
            yield from (f"`{name}` {fault}" for fault in broken_calls(getattr(owner, name), call))


@pytest.mark.parametrize(("label", "released"), recorded("names"))
def test_released_names_and_arguments_stay(label, released):
    broken = list(broken_members(objects.find(label), released))
    assert not broken, f"{label}: {'; '.join(broken)}"


def test_the_cylindrical_distribution_keeps_its_arguments():
    """Its signature does not list them."""
    values = {"location": 1.0, "concentration": 0.5, "alpha": 2.0, "scale": 0.4, "dependence": 0.1}
    families = {"direction": "von_mises", "speed": "gamma"}
    by_name = eb.Cylindrical.dist(**values, **families)
    by_place = eb.Cylindrical.dist(*values.values(), *families.values())
    logps = [pm.logp(one, [1.2, 0.6]).eval(mode="FAST_COMPILE") for one in (by_name, by_place)]
    assert logps[0] == logps[1] > -np.inf


def with_alias(table, neighbours=None, *, seed=None, **old):
    if unknown := old.keys() - {"edges"}:
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda table, edges=None, new=1, *, seed=None: None, []),
        (with_alias, []),
        (lambda table, neighbours=None, *, seed=None: None, ["no longer takes `edges`"]),
        (lambda table, edges=None, **swallowed: None, ["no longer takes `seed`"]),
        (lambda table, *, edges=None, seed=None: None, ["no longer takes `edges` as argument 2"]),
        (lambda table, edges=None, *, seed: None, ["now requires `seed`"]),
    ],
)
def test_a_break_is_named_and_an_alias_is_none(function, faults):
    released = probes.parameters(lambda table, edges=None, *, seed=None: None)._asdict()
    assert list(broken_calls(function, released)) == faults
