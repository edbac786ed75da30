"""The paper's route: maximum likelihood, with the harmonics and the orders chosen by AIC."""

from __future__ import annotations

import time
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.fit import PointFit
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.prediction.maps import Z
from envbayes.models.modes.published import maximum as arma
from envbayes.models.modes.results.base import Draws, Drivers

if TYPE_CHECKING:
    from envbayes.models.modes.model import Modes

DRAWS = 4000


def estimate(model: Modes) -> xr.DataTree:
    """A term or a lag that a mode does not have is stored as zero."""
    started, names, modes = time.perf_counter(), model.design.columns, model.coords["mode"]
    fits, tried = zip(*(arma.search(y, model.terms) for y in model.series), strict=True)
    nested = [arma.nested(y, model.terms, one) for y, one in zip(model.series, fits, strict=True)]
    spreads, partials = (
        np.zeros((len(fits), len(names), len(names))),
        np.zeros((len(fits), 1 + max(len(one.partials) for one in fits))),
    )
    for n, one in enumerate(fits):
        at = names.get_indexer(one.coefficients.index)
        spreads[n][np.ix_(at, at)], partials[n, : len(one.partials)] = one.spread, one.partials
    found = {
        "coefficients": (
            ("mode", "term"),
            [one.coefficients.reindex(names, fill_value=0) for one in fits],
        ),
        "spread": (("mode", "term", "other_term"), spreads),
        "partials": (("mode", "partial"), partials),
        "order": (("mode", "side"), [one.order for one in fits]),
        **{
            key: ("mode", [getattr(one, key) for one in fits])
            for key in ("sd", "log_likelihood", "converged")
        },
    }
    point = xr.Dataset(found, {"mode": modes, "term": names.to_numpy(str)})
    groups = {"estimate": point.assign_attrs(sampling_time=time.perf_counter() - started)}
    for name, tables in (("tried", tried), ("nested", nested)):
        table = pd.concat(tables, keys=modes, names=["mode"]).reset_index("mode")
        groups[name] = xr.Dataset(
            {key: ("row", np.array(one.tolist())) for key, one in table.items()}
        )
    return xr.DataTree.from_dict(groups)


class ModesEstimate(PointFit, Drivers):
    """Its intervals count the coefficients' error, and take the chosen ARMA as known."""

    def nested_models(self) -> pd.DataFrame:
        """Each driver added in turn, with its likelihood-ratio test."""
        return self.idata["nested"].to_dataset().to_dataframe().reset_index(drop=True)

    def selection(self) -> pd.DataFrame:
        """The orders that were tried, with their AIC."""
        return self.idata["tried"].to_dataset().to_dataframe().reset_index(drop=True)

    def sampler_checks(self) -> list[Check]:
        failed = int((~self._point["converged"]).sum())
        detail = f"The search stopped short of a maximum for {failed} of the modes."
        return [Check("maximum", not failed, detail, "Set a lower `order`.")]

    def model_results(self) -> dict[str, Any]:
        chosen = self.selection().query("chosen").drop(columns="chosen").astype({"mode": str})
        return super().model_results() | {"chosen": chosen.set_index("mode").to_dict("index")}

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {
            "nested_models": self.nested_models(),
            "selection": self.selection(),
        }

    @property
    def _point(self) -> xr.Dataset:
        return self.idata["estimate"].to_dataset()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        rows = {
            f"coefficients[{one.mode}, {one.term}]": (one.mean, one.sd)
            for one in self.coefficients().itertuples()
        }
        for mode, one in enumerate(self._draws, 1):
            ar, ma = kernels.polynomials(one.partials[0], one.p)
            for name, values in (
                ("ar", ar[: one.p]),
                ("ma", ma[1 : one.partials.shape[1] - one.p + 1]),
            ):
                rows |= {
                    f"{name}[{mode}, {lag}]": (value, np.nan) for lag, value in enumerate(values, 1)
                }
            rows[f"noise_sd[{mode}]"] = one.sd[0], np.nan
        return pd.DataFrame(rows, ["estimate", "se"]).T.rename_axis("parameter")

    @cached_property
    def _draws(self) -> list[Draws]:
        """Normal draws of the coefficients, with just their estimates and covariance as moments."""
        rng, found = np.random.default_rng(0), []
        for _, one in self._point.groupby("mode"):
            mean, spread, partials, order, sd = (
                one[key].to_numpy()[0]
                for key in ("coefficients", "spread", "partials", "order", "sd")
            )
            at, draws = spread.diagonal() > 0, np.tile(mean, (DRAWS, 1))
            noise = rng.normal(size=(DRAWS, at.sum()))
            white = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(DRAWS)
            draws[:, at] += white @ np.linalg.cholesky(spread[np.ix_(at, at)]).T
            found.append(
                Draws(
                    draws,
                    np.tile(partials[: order.sum()], (DRAWS, 1)),
                    int(order[0]),
                    np.full(DRAWS, sd),
                )
            )
        return found

    def _describe(self, coefficients: np.ndarray) -> pd.DataFrame:
        table = super()._describe(coefficients)
        return table.assign(lower=table["mean"] - Z * table.sd, upper=table["mean"] + Z * table.sd)
