"""Samples the posterior, with chains that start from different EM estimates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import log
from envbayes.inference.core.estimators import Estimator
from envbayes.inference.diagnostics.checks import Checks, convergence_checks
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.mcmc.stopping import HOPELESS_RHAT
from envbayes.inference.steps.base import Sweeps
from envbayes.models.cylindrical.options import CylindricalSampler
from envbayes.models.cylindrical.sampler.jumps import ModeJump
from envbayes.models.cylindrical.sampler.runs import CylindricalModel, Run, run_chains
from envbayes.models.cylindrical.sampler.selection import SAME_MAP, read_solutions
from envbayes.models.cylindrical.sampler.splits import Ranking, rank_chains
from envbayes.models.cylindrical.sampler.starts import Start, starting_point
from envbayes.models.cylindrical.sampler.steps import ParameterGibbs

MAX_SWEEPS, MAX_WORK = 375, 1_250_000  # for a draw; the work is sweeps times sites
TARGET_ESS = 900  # at the bare 400, one of so many R-hats would often fail
PILOT = 100  # steps of tuning, and then draws
MAX_RERUNS = 2  # of whole runs, for chains that get stuck after the pilot


@dataclass(frozen=True, kw_only=True)
class GibbsEstimator(Estimator[CylindricalModel]):
    """Chains of the model's `steps`, from the best EM estimates that split the map differently.

    A chain that is stuck far below another starts again from that one, and maps of like density
    gain a `ModeJump` between them. Unless the user set `sweeps` or `draws`, chains that fail the
    checks go on with more sweeps, for as long as that may help.

    Beside `posterior` and `sample_stats`, the group `labels` has each site's class at some draws.
    `splits` describes any maps that were abandoned, and `jumps` has any jumps' shifts.

    Attributes
    ----------
    resume
        Where an earlier fit's chains ended. They then just go on, and keep their classes' numbers.
    shifts
        Those of that fit's jumps.
    """

    resume: list[Start] | None = None
    shifts: Sequence[np.ndarray] = ()

    def run(self, model: CylindricalModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        chains = _Chains(model, cast(CylindricalSampler, sampler), progressbar)
        if self.resume is None:
            run = chains.run_until_settled(chains.find_starts())
        else:
            chains.add_jumps(self.shifts)
            run = chains.run(self.resume)
        groups = run.groups()
        groups["posterior"].attrs |= {"sampling_time": chains.seconds, "sweeps": chains.step.sweeps}
        if chains.abandoned:
            splits = pd.concat(chains.abandoned).sort_values("log_density_gap")
            numbers = pd.RangeIndex(1, len(splits) + 1, name="split")
            groups["splits"] = splits.set_axis(numbers).to_xarray()
        if chains.shifts:
            groups["jumps"] = xr.Dataset({"shift": (("jump", "variable", "class"), chains.shifts)})
        return xr.DataTree.from_dict(groups)


class _Chains:
    """The successive runs of one fit."""

    def __init__(
        self, model: CylindricalModel, sampler: CylindricalSampler, progressbar: bool
    ) -> None:
        self.model, self.sampler, self.progressbar = model, sampler, progressbar
        graph = model.graph
        self.step = Sweeps(graph.free_RVs, parts=model.steps(), sweeps=sampler.sweeps, model=graph)
        self.max_sweeps = min(MAX_SWEEPS, MAX_WORK // len(model.data.ids))
        if sampler.model_fields_set & {"sweeps", "draws"}:
            self.max_sweeps = sampler.sweeps
        self.n_runs, self.seconds = 0, 0.0
        self.abandoned: list[pd.DataFrame] = []
        self.shifts: list[np.ndarray] = []

    def run(self, starts: list[Start], **settings: int) -> Run:
        """Make one run, with a seed of its own."""
        settings["seed"] = (self.sampler.seed or 0) + self.n_runs * 2**32
        sampler = self.sampler.model_copy(update=settings)
        run = run_chains(self.model, self.step, starts, sampler, self.progressbar)
        self.n_runs += 1
        self.seconds += run.posterior.attrs["sampling_time"]
        return run

    def find_starts(self) -> list[Start]:
        """A start for each chain. If EM found several maps, a pilot run compares them."""
        model, sampler = self.model, self.sampler
        solutions = read_solutions(model.prepared)[: sampler.chains]
        distinct = [starting_point(model.graph, model.priors, solution) for solution in solutions]
        starts = [distinct[chain % len(distinct)] for chain in range(sampler.chains)]
        if len(distinct) == 1:
            return starts
        pilot = self.run(starts, tune=min(PILOT, sampler.tune), draws=min(PILOT, sampler.draws))
        ranking = rank_chains(pilot)
        pilot = pilot.renumbered(ranking.leader)
        self._link_rivals(pilot, ranking)
        return self._next_starts(pilot, ranking)

    def add_jumps(self, shifts: Sequence[np.ndarray]) -> None:
        """Let later runs jump by these shifts too."""
        self.shifts += list(shifts)
        if len(shifts):
            graph, (first, *_, last) = self.model.graph, self.step.parts
            metropolis, all_shifts = cast(ParameterGibbs, first).metropolis, np.array(self.shifts)
            jump = ModeJump(graph.free_RVs, metropolis=metropolis, shifts=all_shifts, model=graph)
            self.step.parts = [first, jump, last]

    def run_until_settled(self, starts: list[Start]) -> Run:
        """Run until no chain is stuck, and the checks pass or more sweeps would not help."""
        run, n_reruns = self.run(starts), 0
        while True:
            ranking = rank_chains(run)
            run = run.renumbered(ranking.leader)
            if len(ranking.stuck) and n_reruns < MAX_RERUNS:
                n_reruns += 1
                log.warning("Some chains are stuck in a far worse map, so they start again.")
                self._link_rivals(run, ranking)
                run = self.run(self._next_starts(run, ranking))
            elif sweeps := self._more_sweeps(run):
                log.warning("The chains mix slowly, so they go on with %d sweeps a draw.", sweeps)
                self._link_rivals(run, ranking)
                run = self._lengthen(run, sweeps)
            else:
                return run

    def _lengthen(self, run: Run, sweeps: int) -> Run:
        """Go on with more sweeps a draw, and about as many sweeps of tuning as at first."""
        is_doubled = sweeps == 2 * self.step.sweeps
        self.step.sweeps = sweeps
        tune = math.ceil(self.sampler.tune * self.sampler.sweeps / sweeps)
        if is_doubled and run.thin == 1:  # every other draw so far is as good as a new one
            return run.halved_before(self.run(run.ends(), tune=tune, draws=self.sampler.draws // 2))
        return self.run(run.ends(), tune=tune)

    def _link_rivals(self, run: Run, ranking: Ranking) -> None:
        """Add a jump between the leader's map and each rival's, if the classes can move at all."""
        first = self.step.parts[0]
        if ranking.rivals and isinstance(first, ParameterGibbs) and first.metropolis.names:
            points = map(run.mean_point, [ranking.leader, *ranking.rivals])
            values = np.array(
                [[point[name] for name in first.metropolis.names] for point in points]
            )
            self.add_jumps(list(values[1:] - values[0]))

    def _next_starts(self, run: Run, ranking: Ranking) -> list[Start]:
        """Where the chains ended, with the leader's end for those that are stuck."""
        starts = run.ends()
        for chain in ranking.stuck.index:
            starts[chain] = starts[ranking.leader]
        other_maps = ranking.stuck[ranking.stuck.share_changed > SAME_MAP]
        if len(other_maps):
            self.abandoned.append(other_maps)
        return starts

    def _more_sweeps(self, run: Run) -> int | None:
        """The sweeps a draw that the next run needs, or None if there should be no next run."""
        sweeps = self.step.sweeps
        if 2 * sweeps > self.max_sweeps:
            return None
        summary = summarize(run.groups()["posterior"])
        if Checks(*convergence_checks(summary, xr.Dataset())).passed:
            return None
        if sweeps > self.sampler.sweeps and summary.rhat.max() > HOPELESS_RHAT:
            return None  # longer chains still keep to maps of their own
        shortfall = TARGET_ESS / max(summary.ess_bulk.min(), 1)
        return min(round(sweeps * np.clip(shortfall, 2, 6)), self.max_sweeps)
