"""Maximum likelihood, by Newton's method on the logs of the covariance's parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.calibration.graph.likelihood import Covariance
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import PARAMETERS

CHEAP_FLOPS = 2e9  # of an evaluation, below which there are more starts and an exact Hessian
MAX_STEPS = 200
MAX_STEP_LENGTH = 2.0  # in any one log
MIN_SHIFT, MAX_SHIFT = -12.0, 7.0  # of a log from its start
MIN_INFORMATION = 0.02  # about a log, for it to have a standard error
DIFFERENCE_STEP = 1e-4


class Profile:
    """The profile likelihood at some `cov_params`, by generalised least squares.

    Attributes
    ----------
    coefficients, coefficient_cov
        The best coefficients for this covariance, and their sampling covariance.
    solved
        (time, site): the readings' precision times the residuals.
    log_likelihood
        At those coefficients.
    """

    def __init__(self, readings: Readings, cov_params: np.ndarray) -> None:
        self.covariance = Covariance(readings, cov_params)
        # Starting from ordinary least squares keeps a large mean from swamping the digits.
        design = readings.flat_design
        ordinary = np.linalg.lstsq(design.T, readings.y.ravel())[0]
        columns = np.vstack([readings.residuals(ordinary)[None], readings.design])
        solved, _ = self.covariance.solve(columns)
        self.solved_design = solved[1:].reshape(design.shape)
        self.coefficient_cov = np.linalg.inv(self.solved_design @ design.T)
        step = self.coefficient_cov @ design @ solved[0].ravel()
        self.coefficients = ordinary + step
        self.solved = solved[0] - (step @ self.solved_design).reshape(readings.y.shape)
        residuals = readings.residuals(self.coefficients)
        self.log_likelihood = self.covariance.log_likelihood(residuals, self.solved)

    def gradient(self) -> np.ndarray:
        """The gradient with respect to the logs of `cov_params`."""
        return self.covariance.gradient(self.solved)

    def information(self) -> np.ndarray:
        """The average of the observed and expected information (Gilmour and others 1995)."""
        products = self.covariance.derivative_products(self.solved)
        flat = products.reshape(len(products), -1)
        cross = flat @ self.solved_design.T
        total = self.covariance.solve(products)[0].reshape(flat.shape) @ flat.T
        return (total - cross @ self.coefficient_cov @ cross.T) / 2


class Maximum(NamedTuple):
    """Where a search ended."""

    log_likelihood: float
    cov_params: np.ndarray
    coefficients: np.ndarray
    coefficient_cov: np.ndarray
    information: np.ndarray  # about the logs of `cov_params`
    steps: int
    gain: float  # that a further step promises
    tolerance: float  # the largest gain that counts as converged


def estimate(
    readings: Readings,
    typical: Mapping[str, np.ndarray],
    fixed: Mapping[str, PriorOrConstant],
    coords: Mapping[str, Sequence[str]],
) -> xr.Dataset:
    """Maximise the likelihood.

    Parameters
    ----------
    readings
        The readings and their design.
    typical
        Starting values of the `COVARIANCE` parameters. One that is zero stays so.
    fixed
        Constants at which to hold some of them.
    coords
        The labels of the parameters' dims.

    Returns
    -------
    xarray.Dataset
        Each parameter that is not zero, with its "estimate" and "se" along `statistic`.
    """
    starts, masks = [], []
    for name, values in typical.items():
        starts.append(np.full(values.shape, fixed.get(name, values), float))
        masks.append((values > 0) & (name not in fixed))
    free = np.concatenate(masks)
    best = maximise(readings, np.concatenate(starts), free)
    coefficient_se, log_se = standard_errors(readings, best, free)
    statistics = np.hstack([[best.coefficients, coefficient_se], [best.cov_params, log_se]])

    variables = {}
    for name, rows in readings.split(statistics.T, list(PARAMETERS)).items():
        part, dims = rows.T, PARAMETERS[name].dims
        if part[0].any():
            variables[name] = ("statistic", *dims), part if dims else part[:, 0]
    labels = {dim: values for dim, values in coords.items() if values}
    attrs = {key: getattr(best, key) for key in ("steps", "gain", "tolerance", "log_likelihood")}
    return xr.Dataset(variables, labels | {"statistic": ["estimate", "se"]}, attrs)


def maximise(readings: Readings, start: np.ndarray, free: np.ndarray) -> Maximum:
    """Search over the `free` elements of `cov_params`; if that is cheap, from three ranges."""
    if readings.flops >= CHEAP_FLOPS:
        return _climb(readings, start, free, 1e-2)
    is_range = np.zeros(len(start), bool)
    is_range[[*readings.indices["field_range"], *readings.indices["residual_range"]]] = True
    starts = [np.where(is_range & free, factor * start, start) for factor in (1, 0.25, 4)]
    maxima = [_climb(readings, point, free, 1e-7) for point in starts]
    return max(maxima, key=lambda maximum: maximum.log_likelihood)


def standard_errors(
    readings: Readings, best: Maximum, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the coefficients, and of the logs of `cov_params` (NaN if fixed or unbounded)."""
    # A variance at zero, or the range that goes with it, has no curvature to speak of.
    bounded = free & (best.information.diagonal() > MIN_INFORMATION)
    information = best.information[np.ix_(bounded, bounded)]
    coefficient_cov = best.coefficient_cov
    if readings.flops < CHEAP_FLOPS and bounded.any():
        observed, response = _observed_information(readings, best.cov_params, bounded)
        if np.linalg.eigvalsh(observed).min() > 0:
            information = observed
            coefficient_cov = coefficient_cov + response.T @ np.linalg.solve(observed, response)
    log_se = np.full(len(free), np.nan)
    log_se[bounded] = np.sqrt(np.linalg.pinv(information, hermitian=True).diagonal().clip(min=0))
    return np.sqrt(coefficient_cov.diagonal()), log_se


def _climb(readings: Readings, start: np.ndarray, free: np.ndarray, tolerance: float) -> Maximum:
    """Average information finds the hill in a few steps, and BFGS corrects it near the top."""
    shift = np.zeros(len(start))  # of the logs, from their start
    gain = np.inf
    previous = None  # the last step's shift and gradient
    profile: Profile | None = Profile(readings, start)
    steps = 0
    while profile is not None:
        steps += 1
        if steps > MAX_STEPS:
            break
        gradient, information = profile.gradient(), profile.information()
        log_likelihood = profile.log_likelihood
        point = start * np.exp(shift), profile.coefficients, profile.coefficient_cov
        profile = None  # frees its memory for the next
        if previous is None or gain > 1:
            curvature = information + 1e-3 * np.eye(len(start))
        else:
            _bfgs_update(curvature, shift - previous[0], previous[1] - gradient)
        previous = shift, gradient
        at_bound = ((shift <= MIN_SHIFT) & (gradient < 0)) | ((shift >= MAX_SHIFT) & (gradient > 0))
        step = _damped_step(curvature, gradient, free & ~at_bound)
        gain = step @ gradient / 2
        if gain < tolerance:
            break
        for fraction in 0.3 ** np.arange(8):
            trial = (shift + fraction * step).clip(MIN_SHIFT, MAX_SHIFT)
            profile = _profile_if_better(readings, start * np.exp(trial), log_likelihood)
            if profile is not None:
                shift = trial
                break
    return Maximum(log_likelihood, *point, information, steps, gain, max(tolerance, 1e-3))


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, grad_drop: np.ndarray) -> None:
    """Update the negative Hessian in place, unless it would stop being positive definite."""
    if step @ grad_drop > 1e-14:
        predicted = curvature @ step
        curvature += np.outer(grad_drop, grad_drop) / (step @ grad_drop)
        curvature -= np.outer(predicted, predicted) / (step @ predicted)


def _damped_step(curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Newton's step, damped as by Levenberg and Marquardt until no log moves too far."""
    step = np.zeros(len(free))
    damping = np.zeros(free.sum())
    for _ in range(200):
        damped = curvature[np.ix_(free, free)] + np.diag(damping)
        step[free] = np.linalg.solve(damped, gradient[free])
        too_long = abs(step[free]) > MAX_STEP_LENGTH
        if not too_long.any():
            break
        damping[too_long] = 1.5 * damping[too_long] + 1e-3
    return step


def _profile_if_better(readings: Readings, cov_params: np.ndarray, best: float) -> Profile | None:
    try:
        profile = Profile(readings, cov_params)
    except np.linalg.LinAlgError:
        return None
    return profile if profile.log_likelihood > best else None


def _observed_information(
    readings: Readings, cov_params: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The profile's information by central differences, and how coefficients follow each log."""
    rows = []
    for offset in DIFFERENCE_STEP * np.eye(len(cov_params))[which]:
        ends = [Profile(readings, cov_params * np.exp(sign * offset)) for sign in (-1, 1)]
        down, up = (np.append(end.gradient()[which], end.coefficients) for end in ends)
        rows.append((down - up) / (2 * DIFFERENCE_STEP))
    information, response = np.split(np.array(rows), [which.sum()], axis=1)
    return (information + information.T) / 2, response
