"""Several fits side by side."""

import warnings
from collections.abc import Mapping
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError
from envbayes.inference.core.fit import Fit
from envbayes.inference.core.result import NO_DRAWS, Result
from envbayes.inference.jobs.progress import tracked
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.posterior_plot import plot_posteriors


class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    parameters
        The prior and posterior of each scalar parameter, under each fit.
    overview
        A row for each fit: whether it converged, and its model's headline numbers.
    loo
        Leave-one-out scores, best first, or None. `loo_note` says why, or how to read them.
    """

    def __init__(self, fits: Mapping[str, Fit], loo: bool, progressbar: bool) -> None:
        self.fits = dict(fits)
        self.parameters = _parameters(self.fits)
        rows = [
            {"model": fit.model.name, "converged": fit.converged, **fit.headline()}
            for fit in fits.values()
        ]
        self.overview = pd.DataFrame(rows, pd.Index(list(fits), name="fit"))
        obstacle = _loo_obstacle(self.fits) if loo else "it was not asked for"
        self.loo = None if obstacle else _loo(self.fits, progressbar)
        self.loo_note = (
            f"There is no LOO score: {obstacle}." if self.loo is None else _loo_verdict(self.loo)
        )

    def plot(self) -> Chart:
        """Draw the posteriors over each other, with their priors.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each parameter.
        """
        return plot_posteriors(self.fits)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The comparison's tables.

        Returns
        -------
        dict of pandas.DataFrame
            `fits` and `parameters`, as the output folder has them.
        """
        fits = self.overview if self.loo is None else self.overview.join(self.loo)
        return {"fits": fits.reset_index(), "parameters": self.parameters.reset_index()}

    def results(self) -> dict[str, Any]:
        """The main numbers.

        Returns
        -------
        dict
            The content of results.json.
        """
        return {
            "converged": bool(self.overview.converged.all()),
            "fits": self.overview.to_dict("index"),
            "loo": None if self.loo is None else self.loo.to_dict("index"),
            "loo_note": self.loo_note,
        }

    def __repr__(self) -> str:
        tables = [
            table for table in (self.parameters, self.overview, self.loo) if table is not None
        ]
        return "\n\n".join([*(table.round(3).to_string() for table in tables), self.loo_note])


def compare(
    fits: Mapping[str, Result], *, loo: bool = True, progressbar: bool = True
) -> Comparison:
    """Set fits side by side: posteriors, scores, and LOO where it is valid.

    Parameters
    ----------
    fits
        Two or more fits with posteriors, by the names that they should have in the tables.
    loo
        Whether to work out leave-one-out scores.
    progressbar
        Whether to show progress.

    Returns
    -------
    Comparison
        The tables and the figure. `envbayes.write_outputs` makes a report of it.

    Examples
    --------
    >>> eb.compare({"default": fit, "narrow": other}).plot()
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare needs two or more fits by name, as in {"a": fit, "b": other}.')
    posteriors = {}
    for label, fit in fits.items():
        if not isinstance(fit, Result):
            raise InputError(f"'{label}' is not a fit. Give what `model.fit` or `load` returns.")
        if not isinstance(fit, Fit):
            raise InputError(f"'{label}': {NO_DRAWS}")
        posteriors[str(label)] = fit
    return Comparison(posteriors, loo, progressbar)


def _parameters(fits: Mapping[str, Fit]) -> pd.DataFrame:
    tables = [fit.parameters().assign(fit=label) for label, fit in fits.items()]
    table = pd.concat(tables).set_index("fit", append=True)
    return table.loc[table.index.unique("parameter")]


def _loo_obstacle(fits: Mapping[str, Fit]) -> str:
    if obstacle := max(fit.loo_obstacle for fit in fits.values()):
        return obstacle
    first, *others = (fit.loo_conditions() for fit in fits.values())
    for other in others:
        for what in first | other:
            if what not in first or what not in other or not _same(first[what], other[what]):
                return f"the fits differ in their {what}, so it would not compare like with like"
    return ""


def _same(first: np.ndarray, other: np.ndarray) -> bool:
    return first.shape == other.shape and np.allclose(first, other, rtol=1e-6, atol=0)


def _loo(fits: Mapping[str, Fit], progressbar: bool) -> pd.DataFrame:
    rows, pointwise = {}, {}
    for label, fit in tracked(fits.items(), "Leaving out observations", progressbar):
        thin = max(fit.sampler.chains * fit.sampler.draws // fit.loo_draws(), 1)
        # The count of doubtful observations takes the place of ArviZ's warning.
        with warnings.catch_warnings(action="ignore"):
            score = arviz_stats.loo(fit.log_likelihood(thin), pointwise=True)
        pointwise[label] = score.elpd_i.to_numpy().ravel().astype(float)
        doubtful = int((~(score.pareto_k <= score.good_k)).sum())
        rows[label] = {"elpd": pointwise[label].sum(), "se": score.se, "doubtful": doubtful}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)
    differences = np.array([pointwise[label] - pointwise[table.index[0]] for label in table.index])
    table.insert(2, "elpd_diff", differences.sum(axis=1))
    table.insert(3, "diff_se", differences.std(axis=1) * np.sqrt(differences.shape[1]))
    return table.rename_axis("fit")


def _loo_verdict(loo: pd.DataFrame) -> str:
    gap, error = -loo.elpd_diff.iloc[1], loo.diff_se.iloc[1]
    # Below 4 a difference is too small to matter, and its standard error cannot be trusted.
    if gap > max(4, 2 * error):
        text = f"LOO favours '{loo.index[0]}', by {gap:.1f} (standard error {error:.1f})."
    else:
        text = f"LOO cannot tell '{loo.index[0]}' from '{loo.index[1]}'."
    text += " It judges the fit to single observations, not the skill of a forecast."
    if doubtful := loo.doubtful.max():
        text += f" Up to {doubtful:,} observations have a high Pareto k, so treat it with caution."
    return text
