"""The paper's point estimate, and PELT on its differences of intercepts and slopes."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.inference.core.result import PointEstimate
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names
from envbayes.models.changepoint.narrative import changes as narrative
from envbayes.models.changepoint.options.parameters import GAMMA, LEVEL, RHO, SINE
from envbayes.models.changepoint.published.em import TOLERANCE
from envbayes.models.changepoint.results.base import ChangePointResult
from envbayes.models.changepoint.sampler.estimator import NetworkModel
from envbayes.models.changepoint.sampler.outliers import MAD_TO_SD, Dependence


def pelt(series: pd.Series, penalty: float | None) -> pd.DataFrame:
    """Shifts in the mean, with the noise's sd taken robustly from successive differences."""
    import ruptures  # slow to import, and only this method needs it

    steps = series.diff().dropna()
    sd = MAD_TO_SD * (steps - steps.median()).abs().median() / np.sqrt(2) or 1.0
    search = ruptures.Pelt(model="l2", min_size=2, jump=1).fit(series.to_numpy() / sd)
    starts = search.predict(pen=penalty or 3 * np.log(len(series)))[:-1]
    means = [segment.mean() for segment in np.split(series.to_numpy(), starts)]
    return pd.DataFrame(
        {"date": series.index[starts], "probability": np.nan, "shift": np.diff(means)}
    )


class ChangePointEstimate(ChangePointResult, PointEstimate[NetworkModel]):
    """The point estimate of the method "em". It has no probabilities or intervals."""

    def slope_changes(self) -> pd.DataFrame:
        """Tabulate the change points in the difference of the sine's coefficients.

        Returns
        -------
        pandas.DataFrame
            The `date` and `shift` of each.
        """
        return self._pelt_changes[SINE].drop(columns="probability")

    def build_summary(self, prob: float) -> pd.DataFrame:
        estimates = [
            pd.Series(variable.values.ravel(), element_names(variable))
            for variable in self._estimate.values()
        ]
        return pd.concat(estimates).to_frame("estimate").rename_axis("parameter")

    def sampler_checks(self) -> list[Check]:
        attrs = self._estimate.attrs
        detail = (
            f"After {attrs['iterations']} iterations the estimates moved by {attrs['moved']:.1g} "
            f"sds; that should be at most {TOLERANCE}."
        )
        alternative = 'method = "bayes"' if self.model.options.method else "the default variant"
        advice = f"Leave out seasons with very few readings, or use {alternative}."
        return [Check("em_converged", bool(attrs["moved"] <= TOLERANCE), detail, advice)]

    def model_results(self) -> dict[str, Any]:
        data = self.model.data
        rho, gamma = self._dependence()
        share_of_readings = data.counts.sum(axis=1) / data.counts.sum()
        return super().model_results() | {
            "slope_changes": self.slope_changes().to_dict("records"),
            RHO: {"mean": float(share_of_readings @ rho), "sd": None},
            GAMMA: (share_of_readings @ gamma).tolist(),
            "areas": {
                name: {RHO: rho[area], GAMMA: gamma[area].tolist()}
                for area, name in enumerate(data.areas)
            },
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"slope_changes": self.slope_changes()}

    @property
    def _estimate(self) -> xr.Dataset:
        return self.idata["estimate"].to_dataset()

    @cached_property
    def _pelt_changes(self) -> dict[str, pd.DataFrame]:
        """The change points in the differences of the levels, and in those of the sines."""
        data = self.model.data
        changes = {}
        for name in (LEVEL, SINE):
            difference = data.contrast @ self._estimate[name].to_pandas()
            changes[name] = pelt(difference[data.usable], data.options.penalty)
        return changes

    @property
    def _level_draws(self) -> np.ndarray:
        return self._estimate[LEVEL].to_numpy()[None]

    def _interval_columns(self, draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
        return {}

    def _change_points(self, prob: float) -> pd.DataFrame:
        return self._pelt_changes[LEVEL]

    def _step_columns(self, differences: pd.DataFrame) -> dict[str, ArrayLike]:
        segment = differences.index.isin(self._pelt_changes[LEVEL].date).cumsum()
        return {"seasonal": 0.0, "fitted": differences["mean"].groupby(segment).transform("mean")}

    def _dependence(self) -> Dependence:
        rho = self._estimate[RHO].to_numpy()
        return Dependence(rho, np.asarray(self._estimate.get(GAMMA, np.empty((len(rho), 0)))))

    def _advice_on_weights(self) -> str:
        return 'The paper\'s estimator cannot avoid that. Set method = "bayes".'

    def _wording(self) -> narrative.Wording:
        return narrative.em_wording(self.model.data)
