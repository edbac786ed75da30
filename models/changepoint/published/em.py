"""The EM-type algorithm of Sun and Wu (2018), with least squares or Huber's loss."""

import time

import numpy as np
import xarray as xr
from scipy import linalg, optimize, sparse

from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.options import settings as names
from envbayes.models.changepoint.published import em_kernels
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import compressed

HUBER = 1.345
MAD_TO_SD = 1.4826
TOLERANCE, MAX_ITERATIONS = 1e-4, 1000  # the first is in the readings' sds
DAMPING = 1e-6  # holds still a coefficient that has no data, and changes no solution


class Area:
    """One area's model, on standardised readings. `theta` is each period's intercept and sine,
    each season's cosine, and then the autoregression.
    """

    def __init__(self, network: Network, number: int, filled: np.ndarray) -> None:
        calendar, self.at = network.calendar, network.members(number)
        self.order, self.robust = network.options.order, network.options.loss != "least_squares"
        self.y, self.seen = (
            np.ascontiguousarray(one[:, self.at]) for one in (filled, network.seen)
        )
        weights, self.history = network.weights[self.at][:, self.at], calendar.history
        self.weights, self.roots = compressed(weights), np.linalg.eigvals(weights.toarray())
        n = len(calendar.periods)
        columns = np.column_stack([calendar.period, n + calendar.period, 2 * n + calendar.season])
        rows = np.arange(len(self.y)).repeat(3)
        self.design = sparse.csr_array((calendar.basis.ravel(), (rows, columns.ravel())))
        self.theta = np.zeros(self.design.shape[1] + self.order)
        self.rho, self.scale = 0.5 * (len(self.at) > 1), 1.0
        self.departures, self.trust = np.zeros(self.y.shape), np.ones(self.y.shape)
        self.trust[self.history < self.order] = 0

    @property
    def gamma(self) -> np.ndarray:
        return self.theta[self.design.shape[1] :]

    @property
    def daily(self) -> np.ndarray:
        return self.design @ self.theta[: self.design.shape[1]]

    def expect(self, means: np.ndarray) -> None:
        terms = self.daily, self._offsets(means), self.gamma, self.rho, self.weights, self.history
        em_kernels.expect(self.y, self.departures, self.seen, *terms)

    def maximise(self, means: np.ndarray) -> None:
        """One step of reweighted least squares for the coefficients, and then one for rho."""
        trust, plain = self.trust, self.design * (1 - self.rho)
        filtered, offsets = self.y - self.rho * self._near(self.y), self._offsets(means)
        target = filtered - (offsets - self.rho * self._near(offsets[None]))
        series = [*(np.roll(filtered, lag + 1, 0) for lag in range(self.order)), target]
        weighted = [trust * one for one in series]
        across = plain.T @ np.column_stack([one.sum(axis=1) for one in weighted])
        products = np.array([[np.vdot(one, other) for one in weighted] for other in series])
        seasonal = (plain.T @ (plain * trust.sum(axis=1)[:, None])).toarray()
        whole = np.block([[seasonal, across], [across.T, products]])
        gram = whole[:-1, :-1] + DAMPING * np.eye(len(self.theta))
        self.theta = linalg.cho_solve(
            linalg.cho_factor(gram), whole[-1, :-1] + DAMPING * self.theta
        )

        own = self.y - self.daily[:, None] - offsets
        for lag, coefficient in enumerate(self.gamma, 1):
            own -= coefficient * np.roll(self.y, lag, 0)
        near = self._near(own)
        if len(self.at) > 1:
            a, b, c = (
                np.vdot(trust * one, other)
                for one, other in [(own, own), (own, near), (near, near)]
            )

            def loss(rho: float) -> float:
                return (
                    np.log(a - 2 * rho * b + rho**2 * c) / 2
                    - np.log(abs(1 - rho * self.roots)).mean()
                )

            self.rho = optimize.minimize_scalar(
                loss, bounds=(-0.99, 0.99), options={"xatol": 1e-7}
            ).x
        self.errors = (own - self.rho * near) * (self.history >= self.order)[:, None]
        sizes = abs(self.errors[self.seen & (trust > 0)])
        self.scale = MAD_TO_SD * np.median(sizes) if self.robust else np.sqrt((sizes**2).mean())
        if self.robust and self.scale > 0:
            self.trust = (trust > 0) / np.maximum(abs(self.errors) / (HUBER * self.scale), 1)

    def _offsets(self, means: np.ndarray) -> np.ndarray:
        return means[self.at] * (1 - self.gamma.sum())

    def _near(self, values: np.ndarray) -> np.ndarray:
        kernels.neighbour_means(values, self.weights, near := np.empty(values.shape))
        return near


def estimate(network: Network) -> xr.DataTree:
    """The group `estimate`, in the transformed readings' units, and the field at that point."""
    started, filled = time.perf_counter(), (network.rough_filling() - network.centre) / network.sd
    areas = [Area(network, number, filled) for number in range(len(network.areas))]
    kinds = network.type if network.types else np.zeros(len(network.ids), int)
    last, moved, iterations = np.zeros(1), np.inf, 0
    while moved > TOLERANCE and iterations < MAX_ITERATIONS:
        effects = np.bincount(kinds, filled.mean(axis=0)) / np.bincount(kinds) - filled.mean()
        for area in areas:
            area.maximise(effects[kinds])
            area.expect(effects[kinds])
            filled[:, area.at] = area.y
        now = np.concatenate([[*area.theta, area.rho] for area in areas])
        last, moved, iterations = now, abs(now - last).max(), iterations + 1

    n, sd, dims = len(network.calendar.periods), network.sd, graph.dimensions(network)
    theta = np.array([area.theta[: area.design.shape[1]] for area in areas]) * sd
    intercept, sine, cosine = np.split(theta, [n, 2 * n], axis=1)
    gamma, known = np.array([area.gamma for area in areas]), np.where(network.counts, 1, np.nan)
    kept = 1 - gamma.sum(axis=1, keepdims=True)
    intercept = (intercept + network.centre * kept) * known
    found = {
        "intercept": (dims[names.LEVEL], intercept),
        names.LEVEL: (
            dims[names.LEVEL],
            intercept / kept + (sd * effects[kinds] @ network.shares)[:, None],
        ),
        names.SINE: (dims[names.SINE], sine * known),
        names.COSINE: (dims[names.COSINE], cosine),
        names.RHO: ("area", [area.rho for area in areas]),
        names.SIGMA: ("area", [sd * area.scale for area in areas]),
    }
    found |= {names.GAMMA: (("area", "lag"), gamma)} if gamma.size else {}
    found |= {names.TYPE: ("type", sd * effects)} if network.types else {}
    attrs = {
        "sampling_time": time.perf_counter() - started,
        "iterations": iterations,
        "moved": moved,
    }
    point = xr.Dataset(found, attrs=attrs)
    point = point.assign_coords(
        {k: v for k, v in graph.coordinates(network).items() if k in point.dims}
    )
    errors = np.empty(filled.shape, np.float32)
    for area in areas:
        errors[:, area.at] = sd * area.errors
    gaps = network.centre + sd * filled[~network.seen]
    field = xr.Dataset({"mean": ("gap", gaps), "errors": (("day", "site"), errors)})
    return xr.DataTree.from_dict({"estimate": point, "field": field})
