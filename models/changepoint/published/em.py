"""The EM-type algorithm of Sun and Wu (2018), with least squares or Huber's loss.

Each area is a model of its own, in which the autoregression is on the readings themselves:

    u[t]      = y[t] - intercept[p] - sine[p] * sin(angle[t]) - cosine[s] * cos(angle[t])
                - (1 - sum(gamma)) * type_effect - sum over lags l of gamma[l] * y[t - l]
    errors[t] = (I - rho * W) @ u[t]

for day t of period p and season s. The areas share only the effects of the station types.
"""

import numpy as np
import xarray as xr
from scipy import linalg, optimize, sparse

from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.published import em_kernels
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import compressed
from envbayes.models.changepoint.sampler.outliers import MAD_TO_SD

HUBER_THRESHOLD = 1.345  # in robust sds
TOLERANCE = 1e-4  # in the readings' sds
MAX_ITERATIONS = 1000
MAX_RHO = 0.99
DAMPING = 1e-6  # holds still a coefficient that has no data, and changes no solution


class AreaEM:
    """The state of the algorithm in one area, on standardised readings.

    Parameters
    ----------
    data
        The network, whose weights stay within its areas.
    area
        The area's index.
    filled
        (n_days, n_stations): the whole network's standardised readings, with the gaps filled.

    Attributes
    ----------
    coefficients
        Each period's intercept, each period's sine, each season's cosine, and then gamma.
    design
        (n_days, n_seasonal): what multiplies the coefficients before gamma.
    loss_weights
        (n_days, n_members): each reading's weight in reweighted least squares. It is zero on days
        that lack a lag.
    """

    def __init__(self, data: ChangePointData, area: int, filled: np.ndarray) -> None:
        calendar = data.calendar
        self.members = data.members(area)
        self.order = data.options.order
        self.robust = data.options.loss != "least_squares"
        self.history = calendar.history
        self.y = np.ascontiguousarray(filled[:, self.members])
        self.seen = np.ascontiguousarray(data.seen[:, self.members])
        weights = data.weights[self.members][:, self.members]
        self.weights = compressed(weights)
        self.eigenvalues = np.linalg.eigvals(weights.toarray())

        n_periods = len(calendar.periods)
        columns = np.column_stack(
            [calendar.period, n_periods + calendar.period, 2 * n_periods + calendar.season]
        )
        rows = np.arange(len(self.y)).repeat(kernels.N_BASIS)
        self.design = sparse.csr_array((calendar.basis.ravel(), (rows, columns.ravel())))

        self.coefficients = np.zeros(self.design.shape[1] + self.order)
        self.rho = 0.5 if len(self.members) > 1 else 0.0
        self.scale = 1.0
        self.departures = np.zeros(self.y.shape)
        self.loss_weights = np.ones(self.y.shape)
        self.loss_weights[self.history < self.order] = 0

    @property
    def seasonal_coefficients(self) -> np.ndarray:
        """The intercepts, sines and cosines."""
        return self.coefficients[: self.design.shape[1]]

    @property
    def gamma(self) -> np.ndarray:
        """(order,): the autoregressive coefficients."""
        return self.coefficients[self.design.shape[1] :]

    def expect(self, type_effects: np.ndarray) -> None:
        """The E-step, which fills the gaps in `y`. `type_effects` has one for every station."""
        em_kernels.expect(
            self.y,
            self.departures,
            self.seen,
            self.design @ self.seasonal_coefficients,
            self._offsets(type_effects),
            self.gamma,
            self.rho,
            self.weights,
            self.history,
        )

    def maximise(self, type_effects: np.ndarray) -> None:
        """The M-step: one of reweighted least squares for the coefficients, and one for rho."""
        offsets = self._offsets(type_effects)
        self._update_coefficients(offsets)
        u = self.y - (self.design @ self.seasonal_coefficients)[:, None] - offsets
        for lag, coefficient in enumerate(self.gamma, 1):
            u -= coefficient * np.roll(self.y, lag, 0)
        near = self._neighbour_means(u)
        if len(self.members) > 1:
            self._update_rho(u, near)
        has_all_lags = (self.history >= self.order)[:, None]
        self.errors = (u - self.rho * near) * has_all_lags
        self._update_scale()

    def _update_coefficients(self, offsets: np.ndarray) -> None:
        # Rows of W sum to one, so the spatial filter only scales what all stations share.
        design = self.design * (1 - self.rho)
        filtered = self.y - self.rho * self._neighbour_means(self.y)
        response = filtered - (offsets - self.rho * self._neighbour_means(offsets[None]))
        fields = [np.roll(filtered, lag, 0) for lag in range(1, self.order + 1)]
        fields.append(response)
        weighted = [self.loss_weights * field for field in fields]

        # Weighted cross-products of the design, the lags and, in the last row, the response.
        design_design = (design.T @ (design * self.loss_weights.sum(axis=1)[:, None])).toarray()
        design_field = design.T @ np.column_stack([field.sum(axis=1) for field in weighted])
        field_field = np.array([[np.vdot(left, right) for left in weighted] for right in fields])
        products = np.block([[design_design, design_field], [design_field.T, field_field]])
        gram = products[:-1, :-1] + DAMPING * np.eye(len(self.coefficients))
        score = products[-1, :-1] + DAMPING * self.coefficients
        self.coefficients = linalg.cho_solve(linalg.cho_factor(gram), score)

    def _update_rho(self, u: np.ndarray, near: np.ndarray) -> None:
        """Maximise the normal likelihood, with its determinant and its scale profiled out."""
        u_u = np.vdot(self.loss_weights * u, u)
        u_near = np.vdot(self.loss_weights * u, near)
        near_near = np.vdot(self.loss_weights * near, near)

        def loss(rho: float) -> float:
            sum_of_squares = u_u - 2 * rho * u_near + rho**2 * near_near
            return np.log(sum_of_squares) / 2 - np.log(abs(1 - rho * self.eigenvalues)).mean()

        bounds = -MAX_RHO, MAX_RHO
        self.rho = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-7}).x

    def _update_scale(self) -> None:
        """Measure the errors and, under Huber's loss, give the large ones less weight."""
        counted = self.loss_weights > 0
        sizes = abs(self.errors[self.seen & counted])
        if not self.robust:
            self.scale = np.sqrt((sizes**2).mean())
            return
        self.scale = MAD_TO_SD * np.median(sizes)
        if self.scale > 0:
            excess = abs(self.errors) / (HUBER_THRESHOLD * self.scale)
            self.loss_weights = counted / np.maximum(excess, 1)

    def _offsets(self, type_effects: np.ndarray) -> np.ndarray:
        return type_effects[self.members] * (1 - self.gamma.sum())

    def _neighbour_means(self, values: np.ndarray) -> np.ndarray:
        near = np.empty(values.shape)
        kernels.neighbour_means(values, self.weights, near)
        return near


def estimate(data: ChangePointData) -> xr.DataTree:
    """Run the algorithm. Return the group `estimate`, and the `field` at that point."""
    filled = (data.rough_filling() - data.centre) / data.sd
    areas = [AreaEM(data, area, filled) for area in range(len(data.areas))]
    types = data.type_index
    previous = np.zeros(1)
    moved = np.inf
    iterations = 0
    while moved > TOLERANCE and iterations < MAX_ITERATIONS:
        type_effects = np.bincount(types, filled.mean(axis=0)) / np.bincount(types) - filled.mean()
        for area in areas:
            area.maximise(type_effects[types])
            area.expect(type_effects[types])
            filled[:, area.members] = area.y
        current = np.concatenate([[*area.coefficients, area.rho] for area in areas])
        moved = abs(current - previous).max()
        previous = current
        iterations += 1

    point = _estimate_group(data, areas, type_effects)
    point = point.assign_attrs(iterations=iterations, moved=moved)
    errors = np.empty(filled.shape, np.float32)
    for area in areas:
        errors[:, area.members] = data.sd * area.errors
    gaps = data.centre + data.sd * filled[~data.seen]
    field = xr.Dataset({"mean": ("gap", gaps), "errors": (("day", "site"), errors)})
    return xr.DataTree.from_dict({"estimate": point, "field": field})


def _estimate_group(
    data: ChangePointData, areas: list[AreaEM], type_effects: np.ndarray
) -> xr.Dataset:
    """The estimates in the transformed readings' units. A period with no readings has NaN."""
    n_periods = len(data.calendar.periods)
    seasonal = np.array([area.seasonal_coefficients for area in areas]) * data.sd
    intercept, sine, cosine = np.split(seasonal, [n_periods, 2 * n_periods], axis=1)
    gamma = np.array([area.gamma for area in areas])
    intercept_per_level = 1 - gamma.sum(axis=1, keepdims=True)
    intercept = np.where(data.counts, intercept + data.centre * intercept_per_level, np.nan)
    mean_type_effect = data.sd * type_effects[data.type_index] @ data.area_averaging
    level = intercept / intercept_per_level + mean_type_effect[:, None]

    dims = daily.coefficient_dims(data)
    point = xr.Dataset(
        {
            "intercept": (dims[names.LEVEL], intercept),
            names.LEVEL: (dims[names.LEVEL], level),
            names.SINE: (dims[names.SINE], np.where(data.counts, sine, np.nan)),
            names.COSINE: (dims[names.COSINE], cosine),
            names.RHO: ("area", [area.rho for area in areas]),
            names.SIGMA: ("area", [data.sd * area.scale for area in areas]),
        }
    )
    if gamma.size:
        point[names.GAMMA] = ("area", "lag"), gamma
    if data.types:
        point[names.TYPE] = "type", data.sd * type_effects
    coords = daily.coordinates(data)
    return point.assign_coords({dim: coords[dim] for dim in coords if dim in point.dims})
