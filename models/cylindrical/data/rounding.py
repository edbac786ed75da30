"""Spreads coarsely rounded values at random over what they may have been.

A class could otherwise gather on a few tied values, where its density has no bound. Directions and
speeds are (n_sites,), and NaN where absent. Each function that spreads them adds to `notes`.
"""

import numpy as np

from envbayes.data.space.circular import TURN

COARSE_DEGREES = (45, 30, 22.5, 15, 10, 5)
COARSE_SHARE = 0.1  # of the median speed
TOLERANCE = 0.03  # as a share of a step


def spread_directions(direction: np.ndarray, notes: list[str]) -> np.ndarray:
    """The directions, each moved within its sector if all are rounded to one of COARSE_DEGREES."""
    degrees = np.rad2deg(direction[np.isfinite(direction)])
    for step in COARSE_DEGREES:
        if _are_multiples(degrees - degrees[0], step):
            notes.append(
                f"Directions are rounded to {step:g} degrees, so each is moved at random within "
                "its sector."
            )
            jitter = np.random.default_rng(0).uniform(-step / 2, step / 2, len(direction))
            return (direction + np.deg2rad(jitter)) % TURN
    return direction


def spread_speeds(
    direction: np.ndarray, speed: np.ndarray, calm: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The directions and speeds, moved if the speeds or the components are coarsely rounded.

    Calms stay as they are, and no other site becomes one.
    """
    moving = speed >= calm
    complete = moving & np.isfinite(direction)
    min_step = COARSE_SHARE * np.median(speed[moving])
    components = speed[complete] * np.array([np.sin(direction), np.cos(direction)])[:, complete]
    direction, speed, rng = direction.copy(), speed.copy(), np.random.default_rng(1)
    if step := _coarse_step(speed[moving], min_step):
        what = "Speeds"
        speed[moving] += rng.uniform(-step / 2, step / 2, moving.sum())
    elif step := _coarse_step(components, min_step):
        what = "Components"
        east, north = components + rng.uniform(-step / 2, step / 2, components.shape)
        direction[complete], speed[complete] = np.arctan2(east, north) % TURN, np.hypot(east, north)
    else:
        return direction, speed
    notes.append(
        f"{what} are rounded to {step:.3g}, so each is moved at random by up to half that."
    )
    speed[moving] = np.maximum(speed[moving], calm)
    return direction, speed


def _coarse_step(values: np.ndarray, min_step: float) -> float | None:
    """The step of which all the values are multiples, if it is `min_step` or more."""
    gaps = np.diff(np.sort(np.append(values, 0)))
    gaps = gaps[gaps > TOLERANCE * min_step]  # the rest are ties
    if not len(gaps) or gaps.min() < min_step:
        return None
    # Gaps differ a little where the values were converted from other units.
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    return step if _are_multiples(values, step) else None


def _are_multiples(values: np.ndarray, step: float) -> bool:
    multiples = values / step
    return bool(np.abs(multiples - multiples.round()).max() < TOLERANCE)
