"""What every fit made in two stages can say about its stored draws."""

import pandas as pd

from envbayes.inference.core.posterior import Posterior
from envbayes.inference.diagnostics.checks import MIN_ESS, Check
from envbayes.inference.recursive import diagnostics

ADVICE = "Leave `mend` on and raise `group_draws`, or fit the joint model."


class Pooled(Posterior):
    """A posterior that came from stored draws."""

    def diagnostics(self) -> pd.DataFrame:
        """For each group: the acceptance rate, effective number of distinct draws and Pareto k."""
        found = self.idata["diagnostics"].to_dataset()
        return found.drop_dims("parameter", errors="ignore").to_dataframe()

    def effective_draws(self) -> pd.Series:
        """Each population parameter's effective sample size, with both stages' errors counted."""
        first = self.idata["diagnostics"]["first_stage_ess"].to_series()
        return 1 / (1 / first + 1 / self._summary.ess_bulk[first.index]).rename("effective_draws")

    def sampler_checks(self) -> list[Check]:
        checks = diagnostics.group_checks(self.diagnostics(), ADVICE)
        worth = self.idata["diagnostics"]["first_stage_ess"].to_series()
        if len(worth):
            detail = (
                f"The stored draws are worth {worth.min():,.0f} independent ones for "
                f"{worth.idxmin()}; they should be worth at least {MIN_ESS}."
            )
            checks.append(Check("first_stage_ess", bool(worth.min() >= MIN_ESS), detail, ADVICE))
        return checks
