"""Which model a test belongs to, for `--model` and for sharing tests among workers."""

import re

from envbayes.models import REGISTRY
from helpers import ROOT

# The groups that take longest start first, so that no worker is left alone with one at the end.
LONGEST = ["analog", "grouped", "poisson_var", "cylindrical", "abundance", "clusters"]


def model_of(item):
    """By its `model` mark, folder, case file or parameter. None if it is no one model's."""
    if mark := item.get_closest_marker("model"):
        return mark.args[0]
    path = item.path.relative_to(ROOT / "tests")
    if path.parts[0] == "models" and path.parts[1] in REGISTRY:
        return path.parts[1]
    if path.parts[0] == "cases":
        words = path.stem
    elif hasattr(item, "callspec"):
        words = item.callspec.id
    else:
        return None
    words = re.sub(r"\W", "_", words)
    return next((name for name in REGISTRY if f"_{name}_" in f"_{words}_"), None)


def group_of(item):
    """Tests that share fits and compiled code, and so a worker."""
    return model_of(item) or item.path.stem


def longest_first(item):
    group = group_of(item)
    return LONGEST.index(group) if group in LONGEST else len(LONGEST)
