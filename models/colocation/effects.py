"""The standard normal effects of stations, zones, lengths and profiles, and what each moves."""

from itertools import product

import numpy as np
from scipy.linalg import helmert

from envbayes.models.colocation.options import SPREADS
from envbayes.models.colocation.pairs import Pairs, label

MAX_CURVES = 11


class Effects:
    """One vector: the curves', the correlations', then the overpasses' levels and tilts.

    `spread` gives each one's place in `SPREADS`. Stations and zones enter as a mean and contrasts.
    """

    def __init__(self, pairs: Pairs) -> None:
        n_stations, n_zones, n_lengths = self.shape = pairs.shape
        x = np.log(pairs.lengths)
        self.position = (x - x.mean()) / (x.std() or 1)
        bases = _contrasts(n_stations), _contrasts(n_zones), _curves(self.position)
        self.design = np.ascontiguousarray(np.kron(np.kron(*bases[:2]), bases[2])[:, 1:])
        self.gaps = [*map("{} to {}".format, *(map(label, pairs.lengths[n:]) for n in (0, 1)))]
        found = {}
        for i, j, k in [*product(*(range(basis.shape[1]) for basis in bases))][1:]:
            found[f"curve {i}.{j}.{k}"] = 3 + bool(i or j) if k else bool(i) + 2 * bool(j) - 1
        cells = [", ".join(cell) for cell in product(pairs.stations, pairs.zones)]
        self.curves = slice(0, len(found))
        found |= {f"correlation {cell}, {gap}": 5 for cell, gap in product(cells, self.gaps)}
        self.correlations = slice(self.curves.stop, len(found))
        self.n_shared, self.n_overpasses = len(found), len(pairs.overpasses)
        self.labels, spread = [*found], [*found.values()]
        for kind, j in product(("level", "tilt")[:n_lengths], range(n_zones)):
            self.labels += [f"{kind} {j}, {name}" for name in pairs.names()]
            spread += [8 if kind == "tilt" else 6 + bool(j)] * self.n_overpasses
        self.spread, self.local = np.array(spread), slice(self.n_shared, len(spread))
        self.spreads = [SPREADS[n] for n in np.unique(spread)]
        # What each of the last three spreads' squares adds to a stretch's variance, by length.
        self.layers, part = bases[1], 1 - 1 / n_zones
        self.excess = np.array([x**0, part * x**0, (1 + part) * self.position**2])


def _contrasts(n: int) -> np.ndarray:
    """A constant, then orthonormal contrasts, which treat all `n` alike."""
    return np.vstack([np.ones(n), helmert(n)]).T


def _curves(x: np.ndarray) -> np.ndarray:
    """A constant, then the centred modes of a Matérn-3/2 process, of mean variance 1."""
    distance = abs(x[:, None] - x) * np.sqrt(3) / 1.5
    centring = np.eye(len(x)) - 1 / len(x)
    sizes, modes = np.linalg.eigh(centring @ ((1 + distance) * np.exp(-distance)) @ centring)
    sizes, modes = sizes[:0:-1][:MAX_CURVES].clip(1e-12), modes[:, :0:-1][:, :MAX_CURVES]
    modes = modes * np.sign(modes[0]) * np.sqrt(len(x) * sizes / (sizes.sum() or 1))
    return np.column_stack([np.ones(len(x)), modes])
