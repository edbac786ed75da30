"""The model in NumPy, run one period after another for many draws at once."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from envbayes.inference.distributions.families import get_family
from envbayes.models.analog.data.candidates import Course, Ranked, ranked
from envbayes.models.analog.data.panel import Panel, Period
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph import blend, regions, sites
from envbayes.models.analog.graph.regions import Memory, RegionParams
from envbayes.models.analog.graph.sites import Expected, SiteParams

# Every family is this one, at a huge size or with no extra zeros.
FAMILY = get_family("zero_inflated_negative_binomial", link="identity")
MAX_MEAN = 1e12  # a path from the prior can grow beyond any integer

type Draws = Mapping[str, np.ndarray]  # of each parameter, along the first axis


def picked[Params: (SiteParams, RegionParams)](
    kind: type[Params], values: Mapping[str, Any]
) -> Params:
    """The parameters of one kind, of those that are in use."""
    return kind(**{name: values[name] for name in kind._fields if name in values})


def forcing_row(neighbours: Neighbours, values: Mapping[str, Any]) -> Any:
    """The row of the forcing's table that the parameters pick. Without a forcing there is one."""
    return neighbours.row({"n_lags": 0} | dict(values))


class Outlook(NamedTuple):
    """A period's forecast, with its parts."""

    expected: Expected
    memory: Memory
    sources: list[blend.Analogs]
    shares: list[np.ndarray]
    blended: Memory


class Forward:
    """The model's state under each of some draws of its parameters.

    Attributes
    ----------
    remembered
        The anomalies (draw, period, zone) that each period so far lends as an analog.
    """

    def __init__(self, panel: Panel, draws: Draws) -> None:
        self.panel, self.draws = panel, draws
        self.n_draws = len(draws["level_decay"])
        self.columns = {name: values[:, None] for name, values in draws.items()}
        defaults = SiteParams._field_defaults | RegionParams._field_defaults
        columns = {name: np.full((1, 1), value) for name, value in defaults.items()} | self.columns
        self.site_params = picked(SiteParams, columns)
        self.params = picked(RegionParams, columns)
        self.zero_share = self.columns.get("zero_inflation", 0.0)
        self.system = regions.dynamics(np, self.params, self.site_params.trend_damping, panel)

        self.time = 0
        self.sites = sites.start(np, self.site_params, panel, (self.n_draws,))
        self.regions = regions.start(self.system)
        self.remembered = np.zeros((self.n_draws, len(panel.counts), len(panel.patterns)))
        self.factor_total, self.n_measured = np.zeros((self.n_draws, len(panel.patterns))), 0
        self.remoteness, self.n_found = np.zeros((2, 2, self.n_draws, 1))

    def branch(self, n_periods: int) -> Self:
        """A copy that can go on for so many periods, and leave this one as it is."""
        other = copy(self)
        other.remembered = np.pad(self.remembered[:, : self.time], [(0, 0), (0, n_periods), (0, 0)])
        return other

    def outlook(self, period: Period, forcing: Ranked, course: Ranked) -> Outlook:
        """Forecast the next period, given each source's nearest candidates (draw, rank)."""
        effort = period.effort
        if "effects" in self.draws:
            effort = effort * np.exp(self.draws["effects"] @ period.terms.T)
        expected = sites.expect(np, self.sites, self.site_params, self.panel, period, effort)
        memory = regions.expect(
            np, self.regions, self.system, self._lag, self.params.smoothness, self.panel
        )
        return self.with_analogs(expected, memory, forcing, course)

    def with_analogs(
        self, expected: Expected, memory: Memory, forcing: Ranked, course: Ranked
    ) -> Outlook:
        """Bring the analogs into a forecast."""
        draw = np.arange(self.n_draws)[:, None]
        n_analogs, bandwidth = self.columns["n_analogs"], self.params.bandwidth
        norm = blend.norm(np, self.factor_total, self.n_measured)[:, None]
        sources = [
            blend.average(
                np, self.remembered[draw, periods] - norm, distances, n_analogs, bandwidth
            )
            for periods, distances in (forcing, course)
        ]
        usual = blend.usual_remoteness(np, *self._with_remoteness(sources))
        shares = blend.shares(np, self.params, sources, list(usual))
        return Outlook(expected, memory, sources, shares, blend.blend(memory, sources, shares))

    def take_in(self, period: Period, outlook: Outlook, counts: np.ndarray) -> sites.Measured:
        """Move on past a period, given its counts (site,) or (draw, site)."""
        lag = self._lag
        self.sites, measured = sites.update(
            np, self.sites, self.site_params, self.panel, period, outlook.expected, counts
        )
        self.regions = regions.update(np, self.regions, self.system, lag, measured)
        self.remembered[:, self.time] = blend.remembered(np, measured.value)
        if measured.information[0, 0] > 0:
            self.factor_total = self.factor_total + np.exp(self.remembered[:, self.time])
            self.n_measured += 1
        self.remoteness, self.n_found = self._with_remoteness(outlook.sources)
        self.time += 1
        return measured

    def mean_given(self, outlook: Outlook, coefficients: np.ndarray) -> np.ndarray:
        """Each count's mean (draw, site), given the shock's coefficients (draw, component)."""
        shock = (np.sqrt(outlook.blended.variances) * coefficients) @ self.panel.patterns
        factor = np.exp(np.minimum(outlook.blended.mean + shock, np.log(MAX_MEAN)))
        return np.minimum(outlook.expected.mean * factor[:, self.panel.zone], MAX_MEAN)

    def family_params(self, outlook: Outlook) -> dict[str, Any]:
        """What `FAMILY` takes beside the mean."""
        return {"size": outlook.expected.size, "zero_share": self.zero_share}

    def draw(
        self, outlook: Outlook, coefficients: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the counts (draw, site)."""
        mean = self.mean_given(outlook, coefficients)
        return FAMILY.draw(mean, self.family_params(outlook), rng)

    def from_table(self, table: Neighbours, rows: Any) -> Ranked:
        """The next period's candidates in a table, at each draw's row."""
        rows = np.broadcast_to(rows, self.n_draws)
        return table.indices[rows, self.time], table.distances[rows, self.time]

    def from_course(self, course: Course) -> Ranked:
        """The next period's candidates in a course, at each draw's lag count."""
        candidates, distances = course.distances()
        distances = np.broadcast_to(distances, (self.n_draws, *distances.shape[-2:]))
        chosen = distances[np.arange(self.n_draws), self.draws["course_lags"] - 1]
        return ranked(candidates, chosen, int(self.draws["n_analogs"].max()))

    @property
    def _lag(self) -> np.ndarray:
        return self.sites.survey_lag * self.panel.period_years

    def _with_remoteness(self, sources: list[blend.Analogs]) -> tuple[np.ndarray, np.ndarray]:
        return (
            self.remoteness + np.array([source.remoteness for source in sources]),
            self.n_found + np.array([source.found for source in sources]),
        )


def simulate_counts(
    panel: Panel, forcing: Neighbours, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Simulate whole surveys (draw, observation), given the parameters and `coefficients`."""
    model = Forward(panel, draws)
    course = Course(panel, int(draws["course_lags"].max()))
    rows, surveys = forcing_row(forcing, draws), []
    for time in range(len(panel.counts)):
        period = panel.periods.at(time)
        outlook = model.outlook(period, model.from_table(forcing, rows), model.from_course(course))
        counts = period.seen * model.draw(outlook, draws["coefficients"][:, time], rng)
        model.take_in(period, outlook, counts)
        course.add(counts, period)
        surveys.append(counts[:, period.seen > 0])
    return np.concatenate(surveys, axis=1).astype(np.int64)
