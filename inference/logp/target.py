"""The whole log density that NUTS samples: a compiled part, and the priors."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm

from envbayes.inference.logp.prior_logp import PriorLogp


class SmoothShortcut(Protocol):
    """Stands in for the graph's terms in `replaces`. It has `size` coordinates of its own for the
    free variables among them, which should be near a standard normal.

    `given` is the natural values of the graph's variables in `inputs`, end to end.
    """

    size: int
    replaces: list[str]
    inputs: list[str]

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density with its Jacobian, up to a constant, and its gradient in each."""

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        """The free variables that the coordinates stand for."""


class Target(PriorLogp):
    """The whole log density, over the shortcut's coordinates and then the other variables.

    `adaptation` is nutpie's. "diag" is far quicker where there are hundreds of coordinates and
    nearly all are independent.
    """

    def __init__(
        self,
        model: pm.Model,
        shortcut: SmoothShortcut,
        start: Mapping[str, Any] | None = None,
        adaptation: str = "low_rank",
    ) -> None:
        super().__init__(model, shortcut.replaces, shortcut.inputs, start)
        self.shortcut, self.adaptation = shortcut, adaptation
        self.centre = np.append(np.zeros(shortcut.size), self.start)

    def natural(self, position: np.ndarray) -> np.ndarray:
        return self.values(position[self.shortcut.size :])

    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        own, rest = position[: self.shortcut.size], position[self.shortcut.size :]
        logp, gradient, by_given = self.shortcut(own, self.values(rest)[self.given])
        if not self.kept:
            return logp, gradient
        by_natural = np.zeros(self.n_kept + len(self.fixed))
        by_natural[self.given] = by_given
        prior, by_rest = self.functions[1](rest, by_natural[: self.n_kept])
        return logp + float(prior), np.concatenate((gradient, by_rest))

    def variables(self, position: np.ndarray) -> dict[str, np.ndarray]:
        natural = self.natural(position)
        own = self.shortcut.variables(position[: self.shortcut.size], natural[self.given])
        rest = {name: natural[self.places[name]] for name in self.kept}
        return {**own, **rest}
