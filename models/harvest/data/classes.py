"""Age classes: their order, and which years of life each one covers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.tables.cells import header_key
from envbayes.models.harvest.options import HarvestOptions

NUMBER = r"(?:\d{1,2}(?:[.,][05]0*)?|[.,]5)"
AGE = re.compile(
    r"(?:(?:age ?class|ages?|class|years?|yrs?|[axy])[ _.]?)?"
    rf"(?P<over>>=|\u2265)? ?(?P<first>{NUMBER})(?: ?(?:-|\u2013|to) ?(?P<last>{NUMBER}))?"
    r" ?(?P<sign>\+)?(?: ?(?:years?|yrs?|yo|y)(?: old)?)?"
    r"(?P<words>[ _.]?(?:\+|plus|(?:and|or|&) (?:older|over|up)))?"
)
MIN_CLASSES = 3


class Age(NamedTuple):
    """The age that a class's label names."""

    first: float
    last: float | None  # of a range
    pooled: bool


def read_age(label: str) -> Age | None:
    """From 2, 2.5, 2½, age_2, 2 years, 2-4 or 2+. None if the label is only a name."""
    text = re.sub(r" ?(\u00bd|\b1/2)", ".5", header_key(label))
    match = AGE.fullmatch(text)
    if not match:
        return None
    first, last = (float((match[end] or "0").replace(",", ".")) for end in ("first", "last"))
    return Age(first, last or None, any(match[part] for part in ("over", "sign", "words")))


def names_an_age(label: str) -> bool:
    """Whether `read_age` finds an age in a label."""
    return read_age(label) is not None


@dataclass(frozen=True)
class AgeClasses:
    """The age classes, and the years of life that they cover.

    Attributes
    ----------
    labels
        The classes, youngest first.
    class_index, lived
        (year of life,): the class of each year of life that is in one, and the whole years lived.
    max_age
        The longest life.
    n_juvenile
        How many classes are hunted as juveniles.
    pooled
        Whether the oldest class holds all older animals.
    """

    labels: list[str]
    class_index: np.ndarray
    lived: np.ndarray
    max_age: int
    n_juvenile: int
    pooled: bool

    @property
    def juvenile(self) -> np.ndarray:
        """(class,), true for the juveniles."""
        return np.arange(len(self.labels)) < self.n_juvenile

    @property
    def hunts(self) -> np.ndarray:
        """(2, year of life): the hunts outlived as a juvenile and as an adult, after the first."""
        young = self.juvenile[self.class_index]
        return np.cumsum([young, ~young], axis=1) - np.array([[1.0], [0.0]])

    @property
    def members(self) -> np.ndarray:
        """(year of life, class), true where the year is in the class."""
        return self.class_index[:, None] == np.arange(len(self.labels))


def arrange(
    labels: Sequence[str], ordered: bool, options: HarvestOptions, notes: list[str]
) -> AgeClasses:
    """Put the classes in order, and find the years of life in each.

    `ordered` says whether `labels` are youngest first already. Numbered classes that no year lists
    are put in, so that the others keep their ages. Any remark is added to `notes`.
    """
    if options.age_order:
        labels, ordered = _in_given_order(labels, options.age_order), True
    ages = {label: age for label in labels if (age := read_age(label))}
    numbered = len(ages) == len(labels) and (_yearly(ages) or not ordered)
    if numbered:
        by_age = sorted(labels, key=lambda label: ages[label].first)
        if options.age_order and by_age != labels:
            raise InputError(f"options.age_order: is not youngest first. Write {listing(by_age)}.")
        labels, starts, end = _numbered({label: ages[label] for label in by_age})
    elif ordered:
        starts, end = np.arange(len(labels)), len(labels)
    else:
        raise InputError(
            f"the order of the classes {listing(labels, 20)} is not known. List them, youngest "
            "first, as `age_order`; put any label of unaged animals under `unaged`."
        )
    if len(labels) < MIN_CLASSES:
        raise InputError(
            f"there {'is only one class' if len(labels) == 1 else 'are only two classes'} "
            f"({listing(labels)}), which tell nothing of survival. Give three or more."
        )
    if options.juvenile_classes >= len(labels):
        raise InputError(
            f"options.juvenile_classes: leaves no adults among {len(labels)} classes. Lower it."
        )
    pooled = _pooled(labels, options)
    max_age = options.max_age or end
    if max_age < end:
        raise InputError(
            f"options.max_age: is {max_age}, but class '{labels[-1]}' reaches year {end} of life. "
            "Raise it."
        )
    if max_age > end and not pooled:
        notes.append(
            f"Animals older than class '{labels[-1]}' are taken to be in no class, and the shares "
            "leave them out. If that class includes them, set `plus_group = true`."
        )
    lived = np.arange(starts[0], max_age if pooled else end)
    class_index = np.searchsorted(starts, lived, side="right") - 1
    return AgeClasses([*labels], class_index, lived, max_age, options.juvenile_classes, pooled)


def _in_given_order(labels: Sequence[str], order: Sequence[str]) -> list[str]:
    known = {header_key(label): label for label in labels}
    if stray := [label for label in labels if header_key(label) not in map(header_key, order)]:
        raise InputError(
            f"options.age_order: lacks the table's class '{stray[0]}'. Add it, or put it under "
            f"`unaged`. {suggest(stray[0], order)}"
        )
    if len({*map(header_key, order)}) < len(order):
        raise InputError("options.age_order: lists a class twice. List each once.")
    return [known.get(header_key(label), label) for label in order]


def _yearly(ages: dict[str, Age]) -> bool:
    """Whether the numbers can be ages in years. 6, 18 and 30 are more likely months."""
    steps = np.diff(sorted(age.first for age in ages.values()))
    ranges = any(age.last for age in ages.values())
    return not len(steps) or bool((steps % 1 == 0).all() and (ranges or steps.min() <= 1))


def _numbered(ages: dict[str, Age]) -> tuple[list[str], np.ndarray, int]:
    """The labels, the whole years lived at the start of each, and those at the last one's end."""
    names, firsts = [*ages], np.array([age.first for age in ages.values()])
    twins = np.flatnonzero(np.diff(firsts) == 0)
    if len(twins):
        raise InputError(
            f"the classes '{names[twins[0]]}' and '{names[twins[0] + 1]}' start at the same age. "
            "Write a class one way throughout, and pool the oldest at one age in all years."
        )
    if not _yearly(ages):
        raise InputError(
            f"the classes {listing(names, 20)} are not ages a year apart. Write them so, as in "
            "0.5, 1.5, 2-4 and 5+; or, if each spans one year, list them as `age_order`."
        )
    # In 0-1, 1-2, 2-3 a range stops short of its end. In 1-2, 3-5 it includes it.
    touching = any(age.last in firsts for age in ages.values())
    labels: list[str] = []
    starts, reached = [], firsts[0]
    for name, age in ages.items():
        if age.first < reached:
            raise InputError(f"the classes '{labels[-1]}' and '{name}' overlap. Correct them.")
        for skipped in np.arange(reached, age.first):
            labels.append(f"{skipped:g}")
            starts.append(skipped)
        labels.append(name)
        starts.append(age.first)
        reached = age.first + 1
        if age.last:
            reached = max(age.last if touching else age.last + 1, reached)
    # 0, 0.5 and 1 each name the first year of life, where they are the youngest class.
    shift = max(math.ceil(firsts[0]) - 1, 0) - firsts[0]
    return labels, np.round(np.add(starts, shift)).astype(int), math.ceil(reached + shift)


def _pooled(labels: Sequence[str], options: HarvestOptions) -> bool:
    marked = [label for label in labels if (age := read_age(label)) and age.pooled]
    if marked and marked[0] != labels[-1]:
        raise InputError(
            f"class '{marked[0]}' pools older animals, but '{labels[-1]}' is older. Add the older "
            "classes' counts to it."
        )
    if marked and options.plus_group is False:
        raise InputError(f"options.plus_group: is false, but '{marked[0]}' is pooled. Remove it.")
    pooled = bool(marked or options.plus_group)
    if pooled and options.max_age is None:
        raise InputError(
            f"options.max_age: is needed, as class '{labels[-1]}' pools all older animals. Give "
            "the longest life in years, such as the oldest age on record."
        )
    return pooled
