"""A fitted scan: its clusters, areas, baseline and maps."""

import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.aliases import with_released_labels
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.inference.reporting.report import Report
from envbayes.models.clusters import plots
from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.graph.final import ClustersLogp, cells_at_risk
from envbayes.models.clusters.narrative.report import Figures, report
from envbayes.models.clusters.options import LOG_RISK, PRECISION
from envbayes.models.clusters.prediction import checks, export, fitted
from envbayes.models.clusters.prediction.agreement import Listed
from envbayes.models.clusters.prediction.pointwise import cell_log_likelihood
from envbayes.models.clusters.prediction.risks import with_risks
from envbayes.models.clusters.sampler.replicates import MODEL
from envbayes.models.clusters.sampler.tables import stored_cylinders, stored_table, window_table

if TYPE_CHECKING:
    from envbayes.models.clusters.model import Clusters  # noqa: F401

MAX_WRITTEN = 200_000  # windows, beyond which there is no windows.csv
TIE_BREAK = 1e-9


class ClustersFit(Fit["Clusters"]):
    """A fitted cluster scan.

    Its posterior is the final model's, and so is conditional on the selected clusters.
    """

    loo_obstacle = "it does not repeat the selection of clusters, and so flatters them"

    @property
    def scan(self) -> xr.Dataset:
        """The replicates' `maxima`, each area's `prob_cluster`, and `prob_count` of each number."""
        return self.idata["scan"].to_dataset()

    def clusters(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """List the selected clusters, best first.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval of each log risk.

        Returns
        -------
        pandas.DataFrame
            Each one's place, cases, `observed_over_expected`, `relative_risk`, DIC, posterior and
            p-values. The posterior is that of its window alone. Where the data leave a risk
            `unbounded`, its interval is open.

        Examples
        --------
        >>> fit.clusters(prob=0.9).query("significant")
        """
        table = stored_table(self.idata, "clusters")
        if check_prob(prob) != DEFAULT_PROB:
            quadrature = self.model.scanner.quadrature
            ends = [quadrature.posterior(cylinder).interval(prob) for cylinder in self._cylinders]
            table[["log_risk_lower", "log_risk_upper"]] = ends
        return with_risks(table, self.model.scanner, self._cylinders)

    def kulldorff(self) -> pd.DataFrame:
        """List the clusters of the baseline, Kulldorff's scan statistic on the same windows.

        Returns
        -------
        pandas.DataFrame
            Each one's place, cases, risks, statistic and p-values.
        """
        return self._baseline.table.copy()

    def areas(self) -> pd.DataFrame:
        """Tabulate the areas, over all times.

        Returns
        -------
        pandas.DataFrame
            Each one's `observed` and `expected` cases, their `ratio`, its fitted `risk`, its
            `cluster` and whether that is `significant`, `prob_cluster` and `kulldorff_cluster`.
            The risk counts only significant clusters, and any area effect.
        """
        return self._areas.copy()

    def windows(self, best: int | None = None) -> pd.DataFrame:
        """Scan again, and list the distinct windows by rising DIC.

        Parameters
        ----------
        best
            How many to list. By default, all of them.

        Returns
        -------
        pandas.DataFrame
            Each one's place, cases, DIC, marginal likelihood and posterior.

        Raises
        ------
        InputError
            If there would be too many to hold.
        """
        return window_table(self.model.scanner, best)

    def adjustment(self) -> pd.DataFrame:
        """Tabulate the regression with no cluster, which gave the expected cases.

        Returns
        -------
        pandas.DataFrame
            Each term's `estimate` and `se`.
        """
        return self.model.prepared[["estimate", "se"]].to_dataframe()

    def geojson(self) -> dict[str, Any]:
        """Give the content of clusters.geojson.

        Returns
        -------
        dict
            A feature for each row of `clusters`: its outline or, without shapes, its areas'
            positions, in degrees. A planar one has no geometry, and has the property `wkt`.
        """
        return export.feature_collection(self.model.data, self._cylinders, self.clusters())

    def plot(self) -> Figure:
        """Draw the main figure, which is that of `plot_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_map()

    def plot_map(self, *, ax: Axes | None = None) -> Figure:
        """Map the clusters, each area's probability of lying in one, and its raw and fitted risk.

        Parameters
        ----------
        ax
            The axes on which to draw the clusters alone. By default, a new figure has every panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.maps(self.model.data, self._cylinders, self._areas, self.clusters(), ax)

    def plot_clusters(self) -> Figure:
        """Map the first clusters close up and, with times, plot their cases through them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        expected = self.model.scanner.expected
        return plots.close_ups(self.model.data, expected, self._cylinders, self.clusters())

    def plot_replicates(self, *, ax: Axes | None = None) -> Figure:
        """Plot the clusters' statistics beside the largest on maps that have none.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        maxima = self.scan["maxima"].to_numpy()[:, MODEL]
        return plots.replicates(maxima, self.clusters(), self.model.resolved_options.alpha, ax)

    def model_checks(self) -> list[Check]:
        clusters, likelihood = self.clusters(), self.model.scanner.likelihood
        data, options = self.model.data, self.model.resolved_options
        found = [checks.all_listed_check(clusters, options.max_clusters)]
        # With extra variation, Kulldorff's scan is no standard to go by.
        if not likelihood.nuisance_name:
            ours = Listed(clusters, self._cylinders)
            found.append(checks.dispersion_check(data, likelihood, self._cylinders, clusters))
            found.append(checks.baseline_check(ours, self._baseline, options.alpha))
        return found

    def headline(self) -> dict[str, Any]:
        clusters = self.clusters()
        return {
            "null_dic": float(self.scan.null_dic),
            "final_dic": float(clusters.adjusted_dic.iloc[-1]),
            "n_clusters": len(clusters),
            "n_significant": int(clusters.significant.sum()),
        }

    def headline_draws(self) -> dict[str, pd.Series]:
        """The relative risk of each significant cluster, or else of the first."""
        significant = np.flatnonzero(self.clusters().significant)
        risks = np.exp(self.draws(LOG_RISK))
        noun = "odds_ratio" if self.model.data.family == "binomial" else "risk"
        return {f"{noun}[{k + 1}]": pd.Series(risks[:, k]) for k in significant.tolist() or [0]}

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out the log-likelihood of each area at each time, and warn that LOO misleads.

        Any area's effect is integrated out, given its cases at the other times.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        self._warn_of_loo()
        areas, likelihood = self.model.data.areas, self.model.scanner.likelihood
        if PRECISION not in self.model.priors or not areas.has_times:
            idata = self._graph_log_likelihood(thin)
            # ArviZ's `loo` refuses a term that is the same at every draw, as one in no cluster is.
            terms = idata["log_likelihood"]["cases"].astype(float)
            idata["log_likelihood"]["cases"] = terms + self.rng(1).normal(0, TIE_BREAK, terms.shape)
            return idata
        draws = (self.draws(name)[self._draw_numbers(thin)] for name in (LOG_RISK, PRECISION))
        values = cell_log_likelihood(likelihood, self._cylinders, *draws)
        labels, _ = cells_at_risk(areas, likelihood)
        return attach(self._thinned(thin), "log_likelihood", "cases", values, {"cell": labels})

    def joint_log_likelihood(self, thin: int | None, stage: int) -> pd.Series:
        scanner, numbers = self.model.scanner, self._draw_numbers(thin)
        density = ClustersLogp(scanner.likelihood, scanner.nuisance, self._cylinders)
        draws = zip(*(self.draws(name)[numbers] for name in density.inputs), strict=True)
        return pd.Series([density.logp(*values) for values in draws], numbers)

    def loo_conditions(self) -> dict[str, np.ndarray]:
        _, cases = cells_at_risk(self.model.data.areas, self.model.scanner.likelihood)
        return {"observed data": cases}

    def model_results(self) -> dict[str, Any]:
        kulldorff = self.kulldorff()
        first = kulldorff.head(1).to_dict("records")[0]
        return {
            **{name: np.asarray(value).item() for name, value in self.scan.attrs.items()},
            **self.headline(),
            "prob_any_cluster": 1 - float(self.scan["prob_count"][0]),
            "clusters": self.clusters().to_dict("records"),
            "kulldorff": first | {"n_significant": int(kulldorff.significant.sum())},
            "adjustment": with_released_labels(self.adjustment().to_dict("index")),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "clusters": self.clusters().reset_index(),
            "areas": self._areas.reset_index(),
            "kulldorff": self.kulldorff().reset_index(),
        }
        if self.scan.n_distinct_windows <= MAX_WRITTEN:
            tables["windows"] = self.windows()
        return tables

    def files(self) -> dict[str, str]:
        return {"clusters.geojson": json.dumps(self.geojson())}

    def build_report(self) -> Report:
        return report(
            self.model.data,
            self.model.resolved_options,
            self.scan,
            Listed(self.clusters(), self._cylinders),
            self._baseline,
            self.adjustment(),
            Figures(self.plot_map(), self.plot_clusters(), self.plot_replicates()),
        )

    @cached_property
    def _cylinders(self) -> list[Cylinder]:
        return stored_cylinders(self.idata, "clusters")

    @cached_property
    def _baseline(self) -> Listed:
        table, circles = (
            stored_table(self.idata, "kulldorff"),
            stored_cylinders(self.idata, "kulldorff"),
        )
        return Listed(with_risks(table, self.model.scanner, circles), circles)

    @cached_property
    def _areas(self) -> pd.DataFrame:
        areas, scanner = self.model.data.areas, self.model.scanner
        significant = self.clusters().significant
        log_risks = np.where(significant, self.draws(LOG_RISK), 0)
        precisions = self.draws(PRECISION) if PRECISION in self.model.priors else None
        cases = fitted.fitted_cases(
            scanner.likelihood, self._cylinders, log_risks, precisions, self.rng(0)
        )
        ids = pd.Index(areas.ids, name="area")
        table = pd.DataFrame(
            {"observed": areas.cases.sum(axis=1), "expected": scanner.expected.sum(axis=1)}, ids
        )
        table["ratio"] = table.observed / table.expected
        table["risk"] = cases / table.expected
        table["cluster"] = fitted.cluster_of_area(self._cylinders, ids)
        table["significant"] = table.cluster.isin(significant.index[significant]).astype(bool)
        table["prob_cluster"] = self.scan["prob_cluster"].to_numpy()
        table["kulldorff_cluster"] = fitted.cluster_of_area(self._baseline.cylinders, ids)
        return table
