"""A fitted scan: its clusters, areas, baseline and maps."""

from __future__ import annotations

import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from envbayes.data.space.shapes import polygons_of
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.distributions.lognormal_kernels import draw_noise
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.clusters import narrative, plots
from envbayes.models.clusters.data.windows import shift_of
from envbayes.models.clusters.graph.likelihoods import Binomial, PoissonLognormal
from envbayes.models.clusters.options import PRECISION, RISK
from envbayes.models.clusters.sampler import tables as findings

if TYPE_CHECKING:
    from envbayes.models.clusters.model import Clusters

MAX_WRITTEN = 200_000  # windows, beyond which there is no windows.csv
N_DRAWS = 200


class ClustersFit(Fit["Clusters"]):
    """The posterior is the final model's, so it is conditional on the selected clusters."""

    loo_obstacle = "it would not repeat the selection of clusters, and so would flatter them"

    def __init__(self, model: Clusters, idata: xr.DataTree, sampler: Sampler) -> None:
        super().__init__(model, idata, sampler)
        model.cylinders = findings.cylinders_in(idata["clusters"])
        model.level = float(self.scan.level)

    @property
    def scan(self) -> xr.Dataset:
        """The replicates' `maxima`, each area's `prob_cluster`, and `prob_count` of each number."""
        return self.idata["scan"].to_dataset()

    def clusters(self) -> pd.DataFrame:
        """Best first. Each row's posterior is that of its window alone."""
        return findings.table_in(self.idata["clusters"])

    def kulldorff(self) -> pd.DataFrame:
        """The baseline: the clusters of Kulldorff's scan statistic, on the same windows."""
        return findings.table_in(self.idata["kulldorff"])

    def areas(self) -> pd.DataFrame:
        """Each area's cases over all times, its risk, its cluster and its chance of one."""
        return self._areas.copy()

    def windows(self, best: int | None = None) -> pd.DataFrame:
        """Every distinct window's DIC, marginal likelihood and posterior, or the `best` by DIC."""
        return findings.every_window(self.model, best)

    def adjustment(self) -> pd.DataFrame:
        """The regression with no cluster, which gave the expected cases."""
        return self.model.prepared[["estimate", "se"]].to_dataframe()

    def geojson(self) -> dict[str, Any]:
        """A feature for each cluster: its outline or, without shapes, its areas' positions."""
        model, features = self.model, []
        rows = json.loads(
            self.clusters().reset_index().to_json(orient="records", double_precision=15)
        )
        for row, cylinder in zip(rows, model.cylinders, strict=True):
            if model.outlines is None:
                shape = shapely.MultiPoint(np.column_stack(model.areas.positions)[cylinder.members])
            else:
                whole = shapely.union_all(shapely.make_valid(model.outlines[cylinder.members]))
                shape = shapely.orient_polygons(shapely.MultiPolygon(polygons_of(whole)))
            row["areas"] = model.areas.ids[cylinder.members].tolist()
            features.append(
                {"type": "Feature", "properties": row, "geometry": shape.__geo_interface__}
            )
        return {"type": "FeatureCollection", "features": features}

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
        return plots.maps(self.model, self._areas, self.clusters(), ax)

    def plot_clusters(self) -> Chart:
        """Map the first clusters close up and, with times, plot their cases through them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.close_ups(self.model, self.clusters())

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
        maxima = self.scan["maxima"].values[:, 0]
        return plots.replicates(maxima, self.clusters(), self.model.options.alpha, ax)

    def model_checks(self) -> list[Check]:
        table, most = self.clusters(), self.model.options.max_clusters
        full = len(table) == most > 1 and table.significant.all()
        detail = f"{table.significant.sum()} of at most {most} listed clusters are significant."
        checks = [Check("all_listed", not full, detail, "There may be more. Raise `max_clusters`.")]
        return checks if self.model.likelihood.nuisance else [*checks, self._dispersion()]

    def headline(self) -> dict[str, Any]:
        table = self.clusters()
        return {
            "null_dic": float(self.scan.null_dic),
            "final_dic": float(table.adjusted_dic.iloc[-1]),
            "n_clusters": len(table),
            "n_significant": int(table.significant.sum()),
        }

    def model_results(self) -> dict[str, Any]:
        results = {name: np.asarray(value).item() for name, value in self.scan.attrs.items()}
        baseline = self.kulldorff()
        return (
            results
            | self.headline()
            | {
                "prob_any_cluster": 1 - float(self.scan["prob_count"][0]),
                "clusters": self.clusters().to_dict("records"),
                "kulldorff": baseline.head(1).to_dict("records")[0]
                | {"n_significant": int(baseline.significant.sum())},
                "adjustment": self.adjustment().to_dict("index"),
            }
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"clusters": self.clusters(), "areas": self._areas, "kulldorff": self.kulldorff()}
        tables = {name: table.reset_index() for name, table in tables.items()}
        return tables | (
            {"windows": self.windows()} if self.scan.n_distinct_windows <= MAX_WRITTEN else {}
        )

    def files(self) -> dict[str, str]:
        return {"clusters.geojson": json.dumps(self.geojson())}

    def build_report(self) -> Report:
        return narrative.report(self)

    @cached_property
    def _areas(self) -> pd.DataFrame:
        model = self.model
        cases = model.areas.cases.sum(axis=1)
        expected = model.prepared["expected"].values.sum(axis=1)
        table = pd.DataFrame(
            {"observed": cases, "expected": expected}, pd.Index(model.areas.ids, name="area")
        )
        table["ratio"] = table.observed / table.expected
        table["risk"] = self._fitted() / table.expected
        for name, group in (("cluster", "clusters"), ("kulldorff_cluster", "kulldorff")):
            numbers = np.zeros(len(table), int)
            for number, cylinder in enumerate(findings.cylinders_in(self.idata[group]), 1):
                numbers[cylinder.members] = number
            table[name] = pd.Series(numbers, table.index, "Int64").mask(numbers == 0)
        table.insert(
            5,
            "significant",
            table.cluster.isin(self.clusters().query("significant").index).astype(bool),
        )
        table.insert(6, "prob_cluster", self.scan["prob_cluster"].to_numpy())
        return table

    def _means(self, risks: np.ndarray) -> np.ndarray:
        """Each cell's mean, without any area effect or extra zeros."""
        data = self.model.likelihood
        growth = np.exp(shift_of(self.model.cylinders, risks, data.cases.shape))
        return (
            data.expected
            * growth
            / (1 + data.chance * (growth - 1) if isinstance(data, Binomial) else 1)
        )

    def _fitted(self) -> np.ndarray:
        """Each area's posterior mean of cases, from significant clusters and its own effect."""
        data, rng = self.model.likelihood, self.rng(0)
        risks = self.draws(RISK) * self.clusters().significant.to_numpy()
        picks = np.linspace(0, len(risks) - 1, N_DRAWS).astype(int)
        total = np.zeros(len(data.cases))
        for draw in picks:
            means = self._means(risks[draw]).sum(axis=1)
            if isinstance(data, PoissonLognormal):
                counts, sd = data.cases.sum(axis=1)[data.used], self.draws(PRECISION)[draw] ** -0.5
                means[data.used] *= np.exp(draw_noise(counts, np.log(means[data.used]), sd, rng))
            total += means
        return total / len(picks)

    def _dispersion(self) -> Check:
        """Dean's score test of the areas' totals, once the significant clusters are allowed for."""
        data, table = self.model.likelihood, self.clusters()
        mean = self._means(table.log_risk * table.significant)
        variance = (
            mean * (1 - mean / data.trials.clip(min=1e-300)) if isinstance(data, Binomial) else mean
        )
        residuals, variance = (data.cases - mean).sum(axis=1), variance.sum(axis=1)
        score = (residuals**2 - variance).sum() / np.sqrt((2 * variance**2 + variance).sum())
        chance = float(stats.norm.sf(score))
        return Check(
            "dispersion",
            chance >= 0.001,
            f"Given the significant clusters, a test for extra variation has p = {chance:.2g}.",
            'It raises false alarms. Add covariates, or try family = "poisson_lognormal" or '
            '"zero_inflated_poisson".',
        )
