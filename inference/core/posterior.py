"""Posterior draws: what the fits of our models and of a user's own share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.checked import Checked
from envbayes.inference.core.prior_forms import PriorOrConstant
from envbayes.inference.core.priors import Parameter
from envbayes.inference.diagnostics import groups
from envbayes.inference.diagnostics.checks import Check, convergence_checks
from envbayes.inference.diagnostics.summary import (
    DEFAULT_PROB,
    describe_draws,
    element_names,
    summarize,
)

SUMMARY_COLUMNS = ["mean", "sd", "lower", "upper"]


class Posterior(Checked):
    """Posterior draws, which are in ``idata["posterior"]``.

    Attributes
    ----------
    loo_obstacle
        Why LOO misleads for this model, if it does. `log_likelihood` then warns.
    """

    loo_obstacle: ClassVar[str] = ""

    @property
    def idata(self) -> xr.DataTree:
        """The run's groups, in ArviZ's format."""
        groups.match_prior(self._idata)  # a user may have added the prior
        return self._idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        """Replace the groups."""
        self._idata = idata

    @property
    def sampling_seconds(self) -> float:
        return float(self.idata["posterior"].attrs["sampling_time"])

    @property
    @abstractmethod
    def model_name(self) -> str:
        """The kind of model, as a comparison shows it."""

    @abstractmethod
    def parameters(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Set each prior beside its posterior.

        Parameters
        ----------
        prob
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The `prior`, `mean`, `sd`, `lower` and `upper` of each scalar that has a prior.
        """

    @abstractmethod
    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out the pointwise log-likelihood, for ArviZ's `loo`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """

    def draws(self, name: str) -> np.ndarray:
        """The draws of one parameter, with the chains joined.

        Parameters
        ----------
        name
            The parameter, or one element as `summary` names it, such as ``"coefficients[depth]"``.

        Returns
        -------
        numpy.ndarray
            Shape (chain * draw, ...). A parameter that is fixed is repeated.
        """
        variable = self.idata["posterior"].to_dataset()[name.partition("[")[0]]
        values = variable.to_numpy().reshape(self._n_draws, *variable.shape[2:])
        if name == variable.name:
            return values
        return values.reshape(len(values), -1)[:, element_names(variable).index(name)]

    def headlines(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Summarise the results that the model is fitted for.

        Parameters
        ----------
        prob
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The `mean`, `sd`, `lower` and `upper` of each result.
        """
        draws = self.headline_draws()
        rows = [
            describe_draws(x.to_numpy(float)[:, None], prob=prob).iloc[0] for x in draws.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(draws), name="result"), SUMMARY_COLUMNS)

    def thin_to(self, n_draws: int) -> int:
        """Find the `thin` that leaves about so many draws.

        Parameters
        ----------
        n_draws
            How many are wanted, over all chains.

        Returns
        -------
        int
            It leaves at least that many, if there are that many.
        """
        return max(self._n_draws // n_draws, 1)

    def build_summary(self, prob: float) -> pd.DataFrame:
        return summarize(self.idata["posterior"].to_dataset(), prob)

    def __repr__(self) -> str:
        size = f"{self.sampler.chains} chains of {self.sampler.draws:,} draws"
        return f"<{type(self).__name__}: {size} in {self.sampling_seconds:.1f} s>"

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return {"Results": self.headlines(), "Parameters": self.parameters()}

    @cached_property
    def _convergence(self) -> list[Check]:
        node = self.idata.children.get("sample_stats")
        stats = node.to_dataset() if node else xr.Dataset()
        return [*convergence_checks(self._summary, stats), *self.sampler_checks()]

    @property
    def _n_draws(self) -> int:
        sizes = self.idata["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    def _thinned(self, thin: int | None) -> xr.DataTree:
        if thin is None:
            return self.idata
        return groups.at_draws(self.idata, self.idata["posterior"]["draw"].to_numpy()[::thin])

    def _draw_numbers(self, thin: int | None) -> np.ndarray:
        """Where the draws of `_thinned` lie in those of `draws`."""
        numbers = np.arange(self._n_draws)
        return numbers.reshape(self.idata["posterior"].sizes["chain"], -1)[:, ::thin].ravel()

    # What a subclass may supply.

    def declared_priors(self) -> dict[str, tuple[Parameter, PriorOrConstant]]:
        """Each scalar's parameter and prior, by its name in the summary, where they are known."""
        return {}

    def headline(self) -> dict[str, Any]:
        """A few numbers or words to set side by side when fits are compared."""
        return {}

    def headline_draws(self) -> dict[str, pd.Series]:
        """The draws of each main result, indexed by the number of their posterior draw."""
        return {}

    def loo_draws(self) -> int:
        """About how many draws a comparison's LOO uses, which bounds its time and memory."""
        return 1000

    def loo_conditions(self) -> dict[str, np.ndarray]:
        """What two fits must share for their LOO scores to be comparable, by description."""
        observed = self.idata["observed_data"].data_vars.values()
        return {"observed data": np.concatenate([part.to_numpy().ravel() for part in observed])}

    def loo_scores(self, elpd: xr.DataArray) -> np.ndarray:
        """Put pointwise scores into an order and units that every model of these data shares.

        Parameters
        ----------
        elpd
            A score for each term of `log_likelihood`.

        Returns
        -------
        numpy.ndarray
            The scores, with the Jacobian of any transform of the data.
        """
        return elpd.to_numpy().ravel().astype(float)

    def loo_preparation(self) -> dict[str, np.ndarray]:
        """What was fitted to the data before sampling, by description. LOO flatters more of it."""
        return {}
