"""Which of a formula's terms are pooled, and which are shared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Self

import numpy as np
from pytensor.tensor import TensorVariable

from envbayes.data.core.aliases import with_released_labels
from envbayes.data.core.errors import Problems, listing, suggest
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.grouped.data.observations import RowReader
from envbayes.models.grouped.options import LOG_DISPERSION, GroupedOptions


# Its repr is part of each group's key. Renaming it or a field would lose users' stored draws.
@dataclass(frozen=True)
class Layout:
    """The terms of each group's regression.

    Attributes
    ----------
    family
        The family's name.
    terms
        The names of the design matrix's columns.
    pooled
        The terms that come from the population. The last may be the log of the dispersion.
    dispersed
        Whether there is a dispersion to estimate.
    shared
        The coefficients that are the same in every group.
    shares_dispersion
        Whether the dispersion is too.
    correlated
        Whether the pooled terms are correlated in the population.
    """

    family: str
    terms: tuple[str, ...]
    pooled: tuple[str, ...]
    dispersed: bool
    # No first-stage draw depends on these, so they stay out of the repr.
    shared: tuple[str, ...] = field(default=(), repr=False)
    shares_dispersion: bool = field(default=False, repr=False)
    correlated: bool = field(default=False, repr=False)

    @classmethod
    def from_reader(cls, reader: RowReader, options: GroupedOptions) -> Self:
        """The layout of a reader's rows, with `pooled` and `shared` matched to their terms."""
        terms, problems = tuple(reader.design.names), Problems()
        dispersed = has_dispersion(reader.family) and not reader.roles.standard_error
        names = [*terms, LOG_DISPERSION] if dispersed else [*terms]
        pooled = _matched("pooled", options.pooled, reader, names, problems)
        shared = _matched("shared", options.shared, reader, names, problems)
        problems.raise_any()
        pooled = pooled or tuple(name for name in terms if name not in shared)
        if both := [name for name in shared if name in pooled]:
            problems.add(f"options.shared: {listing(both)} is in `pooled` too. List it in one.")
        if not pooled:
            problems.add("options.shared: leaves nothing to pool. Leave out the intercept.")
        elif options.correlated and len(pooled) == 1:
            problems.add(
                f"options.correlated: only {pooled[0]} is pooled. Pool another term, or remove it."
            )
        problems.raise_any()
        return cls(
            reader.family.name,
            terms,
            pooled,
            dispersed,
            shared=tuple(name for name in shared if name != LOG_DISPERSION),
            # A mixed model has one residual sd, unless it is told otherwise.
            shares_dispersion=dispersed and bool(shared) and LOG_DISPERSION not in pooled,
            correlated=options.correlated,
        )

    @property
    def distribution(self) -> Family:
        """The family that `family` names."""
        return get_family(self.family)

    @property
    def unpooled(self) -> tuple[str, ...]:
        """The coefficients that each group estimates from its rows alone."""
        return tuple(name for name in self.terms if name not in self.pooled + self.shared)

    @property
    def pairs(self) -> list[str]:
        """The labels of the pooled terms' correlations, in the order of `np.triu_indices`."""
        if not self.correlated:
            return []
        return [f"{first}, {second}" for first, second in combinations(self.pooled, 2)]

    @property
    def separable(self) -> bool:
        """Whether the groups' likelihoods have no parameter in common, as two stages need."""
        return not (self.shared or self.shares_dispersion)

    @property
    def pools_dispersion(self) -> bool:
        """Whether the last pooled term is the log of the dispersion."""
        return LOG_DISPERSION in self.pooled

    @property
    def has_unpooled_dispersion(self) -> bool:
        """Whether the graph has a variable `dispersion`, and not its log among `pooled`."""
        return self.dispersed and not self.pools_dispersion

    @property
    def order(self) -> list[int]:
        """Where each of the design's columns lies among the pooled, unpooled and shared terms."""
        return [(self.pooled + self.unpooled + self.shared).index(name) for name in self.terms]

    def columns(self, names: Sequence[str]) -> list[int]:
        """Where some terms lie in the design. The log of the dispersion has no column."""
        return [self.terms.index(name) for name in names if name != LOG_DISPERSION]

    def params(
        self, dispersion: np.ndarray | TensorVariable | float | None, known: np.ndarray
    ) -> dict[str, Any]:
        """The family's auxiliary parameters, for arrays and graphs alike.

        They come from a group's `dispersion`, or else from each row's `known` trials or sd.
        """
        parameters = self.distribution.parameters
        if dispersion is None or not self.dispersed:
            return dict.fromkeys(parameters, known)
        return {"size": dispersion**-2} if "size" in parameters else {"sd": dispersion}


def has_dispersion(family: Family) -> bool:
    """Whether a family has a parameter for the scatter about its mean."""
    return "sd" in family.parameters or "size" in family.parameters


def _matched(
    key: str, given: Sequence[str] | None, reader: RowReader, names: list[str], problems: Problems
) -> tuple[str, ...]:
    """The `names` that an option lists, in their order."""
    # A categorical term stands for all of its columns.
    choices = reader.design.by_term | with_released_labels({name: [name] for name in names})
    columns = {_key(name): members for name, members in choices.items() if members}
    chosen: set[str] = set()
    for name in given or ():
        if _key(name) in columns:
            chosen.update(columns[_key(name)])
        else:
            problems.add(f"options.{key}: '{name}' is not a term. {suggest(name, names)}")
    return tuple(name for name in names if name in chosen)


def _key(name: str) -> str:
    """A term's name without its spacing, backticks and case."""
    return "".join(name.split()).replace("`", "").casefold()
