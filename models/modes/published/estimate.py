"""The result of maximum likelihood."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.result import PointEstimate
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import describe_draws, normal_multiplier
from envbayes.inference.reporting.report import Section
from envbayes.models.modes import narrative
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.prediction.draws import ModeDraws
from envbayes.models.modes.results.base import ModesModel, ModesResult

NORMAL_DRAWS = 4000  # which stand in for a posterior's


class ModesEstimate(ModesResult, PointEstimate[ModesModel]):
    """The estimate of the method "ml".

    Its intervals count the coefficients' error, and take the chosen ARMA process as known.
    """

    def nested_models(self) -> pd.DataFrame:
        """Test each driver, by adding them in turn.

        Returns
        -------
        pandas.DataFrame
            By `mode`, the driver that is `added`; the model's `n_terms`, `log_likelihood` and
            `aic`; and its `likelihood_ratio` and `p_value` against the row above.
        """
        return self._table("nested")

    def selection(self) -> pd.DataFrame:
        """Tabulate the ARMA orders that were tried.

        Returns
        -------
        pandas.DataFrame
            By `mode`, the `harmonics` and the orders `ar` and `ma`, with their `log_likelihood`
            and `aic`, and whether they were `chosen`.
        """
        return self._table("tried")

    def build_summary(self, prob: float) -> pd.DataFrame:
        rows = {
            f"coefficients[{row.mode}, {row.term}]": (row.mean, row.sd)
            for row in self.coefficients().itertuples()
        }
        for mode, draws in enumerate(self._draws, 1):
            partials, p = draws.partials[0], draws.p
            q = len(partials) - p
            ar, ma = kernels.polynomials(partials, p)
            for name, values in (("ar", ar[:p]), ("ma", ma[1 : q + 1])):
                for lag, value in enumerate(values, 1):
                    rows[f"{name}[{mode}, {lag}]"] = (value, np.nan)
            rows[f"noise_sd[{mode}]"] = (draws.noise_sd[0], np.nan)
        return pd.DataFrame(rows, ["estimate", "se"]).T.rename_axis("parameter")

    def sampler_checks(self) -> list[Check]:
        n_failed = int((~self._estimate["converged"]).sum())
        detail = f"The search stopped short of a maximum for {n_failed} of the modes."
        return [Check("maximum", not n_failed, detail, "Set a lower `order`.")]

    def model_results(self) -> dict[str, Any]:
        chosen = self.selection().query("chosen").drop(columns="chosen").astype({"mode": str})
        return super().model_results() | {"chosen": chosen.set_index("mode").to_dict("index")}

    def tables(self) -> dict[str, pd.DataFrame]:
        tests = {"nested_models": self.nested_models(), "selection": self.selection()}
        return super().tables() | tests

    @property
    def _estimate(self) -> xr.Dataset:
        return self.idata["estimate"].to_dataset()

    def _table(self, group: str) -> pd.DataFrame:
        return self.idata[group].to_dataset().to_dataframe().reset_index(drop=True)

    @cached_property
    def _draws(self) -> list[ModeDraws]:
        rng = np.random.default_rng(0)
        modes = range(self._estimate.sizes["mode"])
        return [_normal_draws(self._estimate.isel(mode=index), rng) for index in modes]

    def _describe_coefficients(self, draws: ModeDraws, prob: float) -> pd.DataFrame:
        table = describe_draws(draws.coefficients, list(self._regressions.design), prob)
        margin = normal_multiplier(prob) * table.sd
        return table.assign(lower=table["mean"] - margin, upper=table["mean"] + margin)

    def _method_sentence(self) -> str:
        return narrative.MAXIMUM_LIKELIHOOD

    def _method_sections(self) -> list[Section]:
        return narrative.estimate_sections(self.nested_models(), self.summary())


def _normal_draws(estimate: xr.Dataset, rng: np.random.Generator) -> ModeDraws:
    """Draws of one mode's coefficients whose mean and covariance are exactly the estimate's."""
    cov = estimate["spread"].to_numpy()
    used = cov.diagonal() > 0
    noise = rng.normal(size=(NORMAL_DRAWS, used.sum()))
    orthonormal, _ = np.linalg.qr(noise - noise.mean(axis=0))
    white = orthonormal * np.sqrt(NORMAL_DRAWS)
    coefficients = np.tile(estimate["coefficients"].to_numpy(), (NORMAL_DRAWS, 1))
    coefficients[:, used] += white @ np.linalg.cholesky(cov[np.ix_(used, used)]).T

    p, q = estimate["order"].to_numpy()
    partials = np.tile(estimate["partials"].to_numpy()[: p + q], (NORMAL_DRAWS, 1))
    return ModeDraws(coefficients, partials, int(p), np.full(NORMAL_DRAWS, estimate["sd"].item()))
