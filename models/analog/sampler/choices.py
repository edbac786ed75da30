"""The whole numbers as a subchain holds them: one position for each of two blocks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from envbayes.models.analog.data.search import CHOICES
from envbayes.models.analog.sampler.density import Density

# Each trajectory of the forcing has its own best number of analogs, so those are one block.
BLOCKS = (*CHOICES, "n_analogs"), ("course_lags",)


class Choices:
    """Every value of each block, numbered in one sequence.

    Attributes
    ----------
    starts
        Where each block's positions begin, and where the last ends.
    entries
        (position, 3): the sum over the blocks' positions is the cell that they pick.
    n_ranks
        The number of values of `n_analogs`, which runs fastest in the first block.
    """

    def __init__(self, density: Density, grids: Mapping[str, np.ndarray]) -> None:
        self.grids, self.n_ranks = grids, len(grids["n_analogs"])
        self.blocks = [[name for name in block if name in grids] for block in BLOCKS]
        self.shapes = [[len(grids[name]) for name in names] for names in self.blocks]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])
        firsts, parts = self.integers(self.starts[:-1]), []
        for names, is_own in zip(self.blocks, ([1, 0, 1], [0, 1, 0]), strict=True):
            values = dict(zip(names, np.ix_(*(grids[name] for name in names)), strict=True))
            parts.append(density.cells(firsts | values).reshape(-1, 3) * is_own)
        self.entries = np.concatenate(parts)

    def positions(self, integers: Mapping[str, int]) -> np.ndarray:
        """Each block's position."""
        positions = self.starts[:-1].copy()
        for block, names in enumerate(self.blocks):
            index = [self.grids[name].searchsorted(integers[name]) for name in names]
            positions[block] += np.ravel_multi_index(index, self.shapes[block])
        return positions

    def integers(self, positions: np.ndarray) -> dict[str, int]:
        """The inverse of `positions`."""
        integers: dict[str, int] = {}
        for block, names in enumerate(self.blocks):
            index = np.unravel_index(positions[block] - self.starts[block], self.shapes[block])
            integers |= {
                name: int(self.grids[name][n]) for name, n in zip(names, index, strict=True)
            }
        return integers


def position_priors(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Each position's log prior, from those over the grid of each of `INTEGER_BLOCKS`."""
    forcing, course, n_analogs = tables
    return np.append(np.add.outer(forcing, n_analogs), course)
