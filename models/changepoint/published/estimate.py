"""The paper's point estimate, and PELT on its differences of intercepts and slopes."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.fit import PointFit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names
from envbayes.models.changepoint.options.settings import GAMMA, LEVEL, RHO, SINE
from envbayes.models.changepoint.published import em
from envbayes.models.changepoint.results.base import Findings


def pelt(series: pd.Series, penalty: float | None) -> pd.DataFrame:
    """Shifts in the mean, with the noise's sd taken robustly from successive differences."""
    import ruptures  # only this variant waits for it

    steps = series.diff().dropna()
    sd = em.MAD_TO_SD * (steps - steps.median()).abs().median() / np.sqrt(2) or 1.0
    search = ruptures.Pelt(model="l2", min_size=2, jump=1).fit(series.to_numpy() / sd)
    starts = search.predict(pen=penalty or 3 * np.log(len(series)))[:-1]
    means = [part.mean() for part in np.split(series.to_numpy(), starts)]
    return pd.DataFrame(
        {"date": series.index[starts], "probability": np.nan, "shift": np.diff(means)}
    )


class ChangePointEstimate(PointFit, Findings):
    def slope_changes(self) -> pd.DataFrame:
        """Change points in the difference of the sine's coefficients."""
        return self._found[SINE].drop(columns="probability")

    def sampler_checks(self) -> list[Check]:
        attrs = self._estimate.attrs
        detail = (
            f"After {attrs['iterations']} iterations the estimates moved by {attrs['moved']:.1g} "
            f"sds; that should be at most {em.TOLERANCE}."
        )
        advice = "Leave out seasons with very few readings, or use the default variant."
        return [Check("em_converged", bool(attrs["moved"] <= em.TOLERANCE), detail, advice)]

    def model_results(self) -> dict[str, Any]:
        network, (rho, gamma) = self.model.network, self._dependence()
        share = network.counts.sum(axis=1) / network.counts.sum()
        return super().model_results() | {
            "slope_changes": self.slope_changes().to_dict("records"),
            RHO: {"mean": float(share @ rho), "sd": None},
            GAMMA: (share @ gamma).tolist(),
            "areas": {
                name: {RHO: rho[n], GAMMA: gamma[n].tolist()}
                for n, name in enumerate(network.areas)
            },
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"slope_changes": self.slope_changes()}

    @property
    def _estimate(self) -> xr.Dataset:
        return self.idata["estimate"].to_dataset()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        parts = (pd.Series(v.values.ravel(), element_names(v)) for v in self._estimate.values())
        return pd.concat(parts).to_frame("estimate").rename_axis("parameter")

    @property
    def _levels(self) -> np.ndarray:
        return self._estimate[LEVEL].to_numpy()[None]

    @cached_property
    def _found(self) -> dict[str, pd.DataFrame]:
        network = self.model.network
        return {
            name: pelt(
                (network.contrast @ self._estimate[name].to_pandas())[network.usable],
                self.model.options.penalty,
            )
            for name in (LEVEL, SINE)
        }

    def _change_points(self) -> pd.DataFrame:
        return self._found[LEVEL]

    def _steps(self, differences: pd.DataFrame) -> dict[str, Any]:
        runs = differences.index.isin(self._found[LEVEL].date).cumsum()
        return {"seasonal": 0.0, "fitted": differences["mean"].groupby(runs).transform("mean")}

    def _dependence(self) -> tuple[np.ndarray, np.ndarray]:
        rho = self._estimate[RHO].to_numpy()
        return rho, np.asarray(self._estimate.get(GAMMA, np.empty((len(rho), 0))))
