"""Blocks of the map to leave out, and the scores of the predictions in them."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError
from envbayes.data.space.mesh import middle, to_plane
from envbayes.inference.diagnostics.scores import Prediction, crps
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.prediction.baseline import plain_exposure
from envbayes.models.abundance.prediction.draws import Draws, chunks

MODEL, PLAIN = "model", "plain_expansion"
PREFIXES = {MODEL: "", PLAIN: "plain_"}  # of their columns among the predictions
BLOCKS_A_FOLD = 5
SHRINKAGE = 0.9  # of a block's side, while there are too few blocks
MAX_SHRINKAGES = 100
N_DRAWS = 1000  # of each held-out response


def assign_blocks(
    data: AbundanceData, n_folds: int, side: float | None, seed: int | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Cut the survey into square blocks, and deal them out to folds of about equal size.

    Returns
    -------
    blocks, folds : numpy.ndarray
        Those of each point, numbered from 1.
    side : float
        A block's side, as it was given or chosen.
    """
    survey = data.survey
    if not survey.positions.size:
        raise InputError(
            f"{survey.source}: a backtest leaves out blocks of the map, so it needs positions. "
            "Name the columns of `x` and `y`, or of `lon` and `lat`."
        )
    origin = middle(survey.positions, survey.geographic)
    points = to_plane(survey.positions, origin, survey.geographic)
    points = points - points.min(axis=0)
    if side is None:
        side = _default_side(points, n_folds * BLOCKS_A_FOLD)
    blocks = _blocks(points, side)
    sizes = np.bincount(blocks)
    if len(sizes) < n_folds:
        raise InputError(
            f"backtest: the survey lies in {len(sizes)} blocks of side {side:g}, too few for "
            f"{n_folds} folds. Lower `block_size` or `folds`."
        )
    folds, totals = np.zeros(len(sizes), np.int64), np.zeros(n_folds)
    for block in np.random.default_rng(seed).permutation(len(sizes)):
        folds[block] = totals.argmin()
        totals[folds[block]] += sizes[block]
    return blocks + 1, folds[blocks] + 1, side


def predictable(data: AbundanceData, out: np.ndarray) -> np.ndarray:
    """Which of the points `out` have a time, and categories, that the other points have too."""
    rows, terms = data.survey_rows, data.terms
    design = rows.covariates[:, : len(terms.names)]
    design = design / np.abs(design).max(axis=0)
    unseen = linalg.null_space(np.linalg.qr(design[~out], mode="r"), 1e-9)
    is_known = np.abs(design @ unseen).max(axis=1, initial=0) < 1e-6
    return out & is_known & np.isin(rows.time_index, rows.time_index[~out])


def held_out(
    data: AbundanceData, draws: Draws, scored: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """The predictions of the points `scored`, by a fold's `draws` and by its plain expansion.

    The expansion's draws are the densities of the fold's own points at the same time, each drawn
    in proportion to its effort.
    """
    draws, held = draws.about(N_DRAWS), data.subset(scored)
    observed, family = held.survey.response, data.family
    tables = []
    for chunk, predictor, params in draws.at_survey(held):
        mean = family.mean(predictor, params).mean(axis=1)
        tables.append(
            _columns(Prediction(mean, family.draw(predictor, params, rng)), observed[chunk])
        )
    model = pd.concat(tables, ignore_index=True)

    fitted, tables = draws.data.survey, []
    fitted_exposure, exposure = plain_exposure(draws.data), plain_exposure(held)
    for time in np.unique(held.survey.time_index):
        known, points = fitted.time_index == time, np.flatnonzero(held.survey.time_index == time)
        density = fitted.response[known] / fitted_exposure[known]
        shares = fitted_exposure[known] / fitted_exposure[known].sum()
        resampled = rng.choice(density, N_DRAWS, p=shares)
        for chunk in chunks(len(points), N_DRAWS):
            at = points[chunk]
            plain = Prediction(exposure[at] * (density @ shares), np.outer(exposure[at], resampled))
            tables.append(_columns(plain, observed[at]).set_axis(at))
    table = model.join(pd.concat(tables).add_prefix(PREFIXES[PLAIN]))
    table.insert(0, "observed", observed)
    return table.set_axis(np.flatnonzero(scored))


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Each prediction's CRPS, RMSE and coverage at the points, and how near its sums come.

    `block_rmse` is that of the sums over each block and time, and `total_ratio` is the sum of all
    the predictions over that of the responses.
    """
    table, blocks = {}, [rows[key] for key in ("block", "time") if key in rows]
    for name, prefix in PREFIXES.items():
        error = rows[f"{prefix}mean"] - rows.observed
        inside = rows.observed.between(rows[f"{prefix}lower"], rows[f"{prefix}upper"])
        table[name] = {
            "crps": rows[f"{prefix}crps"].mean(),
            "rmse": np.sqrt((error**2).mean()),
            "coverage_95": inside.mean(),
            "block_rmse": np.sqrt((error.groupby(blocks).sum() ** 2).mean()),
            "total_ratio": rows[f"{prefix}mean"].sum() / (rows.observed.sum() or np.nan),
        }
    return pd.DataFrame(table).T.rename_axis("prediction")


def typical_gaps(data: AbundanceData, rows: pd.DataFrame) -> tuple[float, float | None]:
    """The median distance to the nearest fitted point: of those left out, and of the map's cells.

    The second is None if the map has no positions.
    """
    survey, cells = data.survey, data.grid
    origin = middle(survey.positions, survey.geographic)
    positions = rows[survey.axes].to_numpy()
    points, gaps = to_plane(positions, origin, survey.geographic), np.zeros(len(rows))
    for fold in rows.fold.unique():
        out = rows.fold.to_numpy() == fold
        gaps[out] = KDTree(points[~out]).query(points[out])[0]
    if cells is None or not cells.positions:
        return float(np.median(gaps)), None
    centres = to_plane(cells.coordinates, origin, survey.geographic)
    return float(np.median(gaps)), float(np.median(KDTree(points).query(centres)[0]))


def _columns(prediction: Prediction, observed: np.ndarray) -> pd.DataFrame:
    lower, upper = prediction.interval().astype(float)
    errors = list(map(crps, prediction.draws, observed))
    return pd.DataFrame({"mean": prediction.mean, "lower": lower, "upper": upper, "crps": errors})


def _blocks(points: np.ndarray, side: float) -> np.ndarray:
    return np.unique(points // side, axis=0, return_inverse=True)[1].ravel()


def _default_side(points: np.ndarray, n_blocks: int) -> float:
    """The longest side, to two figures, at which the points lie in so many blocks."""
    n_blocks = min(n_blocks, len(np.unique(points, axis=0)))
    for side in (points.max() or 1) * SHRINKAGE ** np.arange(MAX_SHRINKAGES):
        rounded = float(f"{side:.2g}")
        if _blocks(points, rounded).max() + 1 >= n_blocks:
            break
    return rounded
