"""Which of a formula's terms are pooled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import Problems, suggest
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.grouped.data.observations import RowReader
from envbayes.models.grouped.options import LOG_DISPERSION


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
        Whether each group has a dispersion to estimate.
    """

    family: str
    terms: tuple[str, ...]
    pooled: tuple[str, ...]
    dispersed: bool

    @classmethod
    def from_reader(cls, reader: RowReader, pooled: Sequence[str] | None) -> Self:
        """The layout of a reader's rows, with the option `pooled` matched to their terms."""
        design = reader.design
        dispersed = has_dispersion(reader.family) and not reader.roles.standard_error
        names = list(design.names)
        if dispersed:
            names.append(LOG_DISPERSION)
        # A categorical term stands for all of its columns.
        choices = design.by_term | {name: [name] for name in names}
        columns = {_key(name): members for name, members in choices.items() if members}
        chosen: set[str] = set()
        problems = Problems()
        for name in pooled or design.names:
            if _key(name) in columns:
                chosen.update(columns[_key(name)])
            else:
                problems.add(f"options.pooled: '{name}' is not a term. {suggest(name, names)}")
        problems.raise_any()
        in_order = tuple(name for name in names if name in chosen)
        return cls(reader.family.name, tuple(design.names), in_order, dispersed)

    @property
    def distribution(self) -> Family:
        """The family that `family` names."""
        return get_family(self.family)

    @property
    def unpooled(self) -> tuple[str, ...]:
        """The coefficients that each group estimates from its rows alone."""
        return tuple(name for name in self.terms if name not in self.pooled)

    @property
    def has_unpooled_dispersion(self) -> bool:
        """Whether the graph has a variable `dispersion`, and not its log among `pooled`."""
        return self.dispersed and LOG_DISPERSION not in self.pooled

    @property
    def order(self) -> list[int]:
        """Where each of the design's columns lies in the pooled terms followed by the unpooled."""
        return [(self.pooled + self.unpooled).index(name) for name in self.terms]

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


def _key(name: str) -> str:
    """A term's name without its spacing, backticks and case."""
    return "".join(name.split()).replace("`", "").casefold()
