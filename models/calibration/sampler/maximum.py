"""Maximum likelihood, by Newton's method on the logs of the covariance's parameters."""

from typing import NamedTuple

import numpy as np

from envbayes.models.calibration.graph.likelihood import Profile, Readings

CHEAP = 2e9  # flops of an evaluation, below which there are more starts and an exact Hessian
MAX_STEPS, LONGEST_STEP = 200, 2.0
LOWEST, HIGHEST = 12.0, 7.0  # how far a log may go from its start
STEP = 1e-4


class Maximum(NamedTuple):
    """`errors` are those of the logs, and NaN where one is fixed or the data do not bound it."""

    value: float
    vector: np.ndarray
    coefficients: np.ndarray
    spread: np.ndarray
    errors: np.ndarray
    steps: int
    gain: float  # that a further step promises
    tolerance: float


def maximise(readings: Readings, start: np.ndarray, free: np.ndarray) -> Maximum:
    cheap, ranges = readings.work < CHEAP, np.zeros(len(start), bool)
    ranges[[*readings.places["field_range"], *readings.places["residual_range"]]] = True
    factors = (1, 0.25, 4) if cheap else (1,)
    starts = [np.where(ranges & free, factor * start, start) for factor in factors]
    found = [_climb(readings, one, free, 1e-7 if cheap else 1e-2) for one in starts]
    best, information = max(found, key=lambda pair: pair[0].value)
    # A variance at zero, or the range that goes with it, has no curvature to speak of.
    bounded = free & (information.diagonal() > 0.02)
    information, spread = information[np.ix_(bounded, bounded)], best.spread
    if cheap and bounded.any():
        exact, response = _hessian(readings, best.vector, bounded)
        if np.linalg.eigvalsh(exact).min() > 0:
            information = exact
            spread = spread + response.T @ np.linalg.solve(exact, response)
    errors = np.full(len(start), np.nan)
    errors[bounded] = np.sqrt(np.linalg.pinv(information, hermitian=True).diagonal().clip(min=0))
    return best._replace(errors=errors, spread=spread)


def _climb(
    readings: Readings, start: np.ndarray, free: np.ndarray, tolerance: float
) -> tuple[Maximum, np.ndarray]:
    """Average information finds the hill in a few steps, and BFGS corrects it near the top."""
    logs, gain, last = np.zeros(len(start)), np.inf, None
    here: Profile | None = Profile(readings, start)
    steps = 0
    while here and (steps := steps + 1) <= MAX_STEPS:
        gradient, information = here.covariance.gradient(here.solved), here.information()
        found = here.value, start * np.exp(logs), here.coefficients, here.spread
        here = None  # frees its memory for the next
        if last is None or gain > 1:
            curvature = information + 1e-3 * np.eye(len(start))
        elif (moved := logs - last[0]) @ (turned := last[1] - gradient) > 1e-14:
            pushed = curvature @ moved
            curvature += np.outer(turned, turned) / (moved @ turned)
            curvature -= np.outer(pushed, pushed) / (moved @ pushed)
        stuck = ((logs <= -LOWEST) & (gradient < 0)) | ((logs >= HIGHEST) & (gradient > 0))
        last, step = (logs, gradient), _step(curvature, gradient, free & ~stuck)
        if (gain := step @ gradient / 2) < tolerance:
            break
        for share in 0.3 ** np.arange(8):
            trial = (logs + share * step).clip(-LOWEST, HIGHEST)
            if here := _better(readings, start * np.exp(trial), found[0]):
                logs = trial
                break
    return Maximum(*found, logs, steps, gain, max(tolerance, 1e-3)), information


def _step(curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Damped, as by Levenberg and Marquardt, until no log moves too far."""
    step, damping = np.zeros(len(free)), np.zeros(free.sum())
    for _ in range(200):
        step[free] = np.linalg.solve(
            curvature[np.ix_(free, free)] + np.diag(damping), gradient[free]
        )
        if not (long := abs(step[free]) > LONGEST_STEP).any():
            break
        damping[long] = 1.5 * damping[long] + 1e-3
    return step


def _better(readings: Readings, vector: np.ndarray, value: float) -> Profile | None:
    try:
        found = Profile(readings, vector)
    except np.linalg.LinAlgError:
        return None
    return found if found.value > value else None


def _hessian(
    readings: Readings, vector: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The profile's observed information, and how the coefficients follow each log."""
    rows = []
    for way in STEP * np.eye(len(vector))[which]:
        ends = [Profile(readings, vector * np.exp(sign * way)) for sign in (-1, 1)]
        down, up = (
            np.append(one.covariance.gradient(one.solved)[which], one.coefficients) for one in ends
        )
        rows.append((down - up) / (2 * STEP))
    information, response = np.split(np.array(rows), [which.sum()], axis=1)
    return (information + information.T) / 2, response
