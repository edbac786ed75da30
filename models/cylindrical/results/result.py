"""What both variants of a cylindrical fit give: classes, sites, BIC and figures."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.space.circular import TURN, unwrapped
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.potts.em import MIN_CLASS, Parameters
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.cylindrical import narrative, plots
from envbayes.models.cylindrical.graph.distribution import NAMES, mean_speed
from envbayes.models.cylindrical.options import SPATIAL

if TYPE_CHECKING:
    from envbayes.models.cylindrical.model import CylindricalField  # noqa: F401

N_REPLICATES = 200


class CylindricalFit(Fit["CylindricalField"]):
    """Classes are numbered from 1. Directions are towards, clockwise from north."""

    def classes(self) -> pd.DataFrame:
        """A row for each class: its share of the sites, its parameters and its mean speed."""
        table = self._intervals.estimate.unstack().reindex(columns=self._intervals.index.unique(1))
        table.insert(0, "share", self.probabilities.mean(axis=1))
        return table.rename_axis(columns=None)

    def intervals(self) -> pd.DataFrame:
        """Each class's parameters with 95% intervals. A direction's runs clockwise from `lower`."""
        return self._intervals.copy()

    def spatial_dependence(self) -> pd.Series:
        """The field's dependence, with its 95% interval."""
        ends = _ends(self.spread[SPATIAL])
        return pd.Series([float(self.point[SPATIAL]), *ends], ["estimate", "lower", "upper"])

    def sites(self) -> pd.DataFrame:
        """A row for each site, in the input's order, with its likeliest class."""
        sites, chances = self.model.sites, self.probabilities
        data = sites.emission
        status = np.select(
            [data.is_calm, ~data.observed, data.partial],
            ["calm", "missing", "partial"],
            "observed",
        )
        columns = dict(zip(sites.axes, sites.positions, strict=True)) | {
            "direction_deg": np.rad2deg(sites.vectors["direction"].to_numpy() % TURN),
            "speed": data.speed,
            "status": status,
            "class": chances.argmax(axis=0) + 1,
            "probability": chances.max(axis=0),
            **{f"probability_{k}": row for k, row in enumerate(chances, 1)},
        }
        return pd.DataFrame(columns, pd.Index(sites.ids, name="site")).iloc[sites.in_file_order]

    def bic(self) -> pd.Series:
        """By number of classes; the lowest is best. NaN where every EM run was spurious."""
        return self.model.prepared["bic"].to_series()

    def baselines(self) -> dict[str, float]:
        """The BIC of one class, and of the chosen number with no spatial dependence."""
        names = ("one_class", "independent")
        return {name: float(self.model.prepared[f"{name}_bic"]) for name in names}

    def plot(self) -> Figure:
        """Draw the main figure: the map or, if the sites have no positions, the densities.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_map() if self.model.sites.axes else self.plot_densities()

    def plot_map(self, *, ax: Axes | None = None) -> Figure:
        """Map the vectors by class, paler where less certain. A large map shows only some arrows.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the sites have no positions.
        """
        return plots.arrow_map(self.model.sites, self.probabilities, ax)

    def plot_densities(self) -> Chart:
        """Plot each class's density on the unrolled cylinder, over its sites.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.densities(self.model.sites, self.point, self.probabilities)

    def plot_bic(self, *, ax: Axes | None = None) -> Figure:
        """Plot the BIC of each number of classes, beside those of the simpler models.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.bic(self.bic(), self.model.n_classes, self.baselines(), ax)

    def plot_roses(self) -> Chart:
        """Plot each class's directions and speeds, against what the fit would produce.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rng, data = self.rng(1), self.model.sites.emission
        replicates = (
            (labels, *data.replicate(parameters, labels, rng))
            for parameters, labels in self.states(N_REPLICATES)
        )
        tops = plots.fastest(data, self.point, self.probabilities)
        return plots.roses(self.model.sites, tops, replicates)

    def model_results(self) -> dict[str, Any]:
        ends = self._intervals[["lower", "upper"]]
        classes = [
            row | {"intervals": {name: [*one] for name, one in ends.loc[k].iterrows()}}
            for k, row in self.classes().to_dict("index").items()
        ]
        return {
            "variant": self.model.options.variant,
            **self.model.sites.counts(),
            "speed_units": self.model.sites.units,
            "n_classes": self.model.n_classes,
            "bic": {str(k): value for k, value in self.bic().items()},
            "baselines": {name: {"bic": value} for name, value in self.baselines().items()},
            SPATIAL: self.spatial_dependence().to_dict(),
            "classes": classes,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"sites": self.sites(), "classes": self.intervals(), "bic": self.bic()}
        return {name: table.reset_index() for name, table in tables.items()}

    def build_report(self) -> Report:
        return narrative.report(self)

    def model_checks(self) -> list[Check]:
        data = self.model.sites.emission
        smallest, collapsed = (
            (self.probabilities @ data.observed).min(),
            data.degenerate(self.point),
        )
        detail = (
            "A class has collapsed onto tied values."
            if collapsed
            else f"The smallest class has {smallest:,.1f} observed sites; it should have "
            f"{MIN_CLASS} or more."
        )
        passed = bool(smallest >= MIN_CLASS and not collapsed)
        return [Check("classes", passed, detail, "That class is spurious. Lower `n_classes`.")]

    def headline(self) -> dict[str, Any]:
        return {
            "n_classes": self.model.n_classes,
            SPATIAL: float(self.point[SPATIAL]),
            "mean_certainty": float(self.probabilities.max(axis=0).mean()),
        }

    @cached_property
    def _intervals(self) -> pd.DataFrame:
        point, spread, family = dict(self.point), dict(self.spread), self.model.options.speed_family
        for values in (point, spread):
            values["mean_speed"] = mean_speed(values["shape"], values["scale"], family)
        spread["location"] = unwrapped(spread["location"], point["location"])
        rows = {}
        for k in range(self.model.n_classes):
            for name in (*NAMES, "mean_speed"):
                row = np.array([point[name][k], *_ends(spread[name][:, k])])
                if name == "location":
                    name, row = "direction_deg", np.rad2deg(row % TURN)
                rows[k + 1, name] = row
        index = pd.MultiIndex.from_tuples(rows, names=["class", "quantity"])
        return pd.DataFrame(rows.values(), index, ["estimate", "lower", "upper"])

    # What a variant supplies. Arrays over sites are in the order of `model.sites`.

    @property
    @abstractmethod
    def point(self) -> Parameters:
        """Each parameter's estimate."""

    @property
    @abstractmethod
    def spread(self) -> Parameters:
        """Its draws or refits, along a first axis."""

    @property
    @abstractmethod
    def probabilities(self) -> np.ndarray:
        """By (class, site)."""

    @abstractmethod
    def states(self, most: int) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Parameters with labels from 0, from which to replicate the data."""

    @abstractmethod
    def method(self) -> str:
        """How the results were reached, in words."""


def _ends(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.025, 0.975]) if len(values) else np.full(2, np.nan)
