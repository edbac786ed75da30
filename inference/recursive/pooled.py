"""The diagnostics that every fit made in two stages has."""

import pandas as pd

from envbayes.inference.core.posterior import Posterior
from envbayes.inference.diagnostics.checks import MIN_ESS, Check
from envbayes.inference.recursive import diagnostics

ADVICE = "Leave `refit` on and raise `group_draws`, or fit the joint model."


class Pooled(Posterior):
    """A posterior that was sampled from groups' stored first-stage draws."""

    def diagnostics(self) -> pd.DataFrame:
        """How well each group's stored draws cover its posterior.

        Returns
        -------
        pd.DataFrame
            A row for each group. `acceptance`, `effective_draws` and `pareto_k` describe the
            weights of its `stored_draws`, and `first_stage_rhat` and `first_stage_diverging` its
            chains. `at_edge` is its weight beside a bound of the working prior, and `refits` counts
            its refits.
        """
        table = self.idata["diagnostics"].to_dataset()
        return table.drop_dims("parameter", errors="ignore").to_dataframe()

    def effective_draws(self) -> pd.Series:
        """Effective sample sizes that count the Monte Carlo error of both stages.

        Returns
        -------
        pd.Series
            1 / (1 / first-stage ESS + 1 / second-stage bulk ESS), for each population parameter.
        """
        first = self.idata["diagnostics"]["first_stage_ess"].to_series()
        return 1 / (1 / first + 1 / self._summary.ess_bulk[first.index]).rename("effective_draws")

    def sampler_checks(self) -> list[Check]:
        """Check the stored draws. These checks count towards `converged`.

        Returns
        -------
        list of Check
            Those of the groups, and `first_stage_ess` if the population has parameters.
        """
        checks = diagnostics.group_checks(self.diagnostics(), ADVICE)
        ess = self.idata["diagnostics"]["first_stage_ess"].to_series()
        if len(ess):
            detail = (
                f"The stored draws are worth {ess.min():,.0f} independent ones for "
                f"{ess.idxmin()}; they should be worth at least {MIN_ESS}."
            )
            checks.append(Check("first_stage_ess", bool(ess.min() >= MIN_ESS), detail, ADVICE))
        return checks
