"""Chains that go on until they converge."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import envbayes as eb
from envbayes.inference.diagnostics.checks import MAX_RHAT
from envbayes.inference.diagnostics.mixing import mixing
from envbayes.inference.diagnostics.summary import interval
from envbayes.inference.mcmc.driver import ChainRunner, Roles, Trace, run_chains, stacked
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.mcmc.stopping import HOPELESS_AFTER, TARGET_ESS
from envbayes.models import changepoint, grouped, model_class


class Sticky(ChainRunner):
    """An AR(1) chain whose target is a standard normal, shifted by `apart` for each chain."""

    retunes = False

    def __init__(self, correlation, apart=0):
        self.correlation, self.apart = correlation, apart

    def draw_size(self):
        return 1

    def warm_up(self):
        pass

    def run(self, chain):
        rng, rho = chain.rng(), self.correlation
        last = rng.normal() if chain.start is None else chain.start
        noise = np.sqrt(1 - rho**2) * rng.normal(size=chain.draws)
        x = lfilter([1], [1, -rho], noise, zi=[rho * last])[0]
        return Trace({"x": x + self.apart * chain.number, "fixed": 0 * x}, {}, end=x[-1])


def draws_of(runner, roles=Roles(), **settings):  # noqa: B008
    sampler = Sampler(**{"seed": 1, "draws": 200, "max_draws": 4000, "cores": 1} | settings)
    run = run_chains([runner], sampler, False, roles)
    draws = stacked([trace.posterior for trace in run.traces[0]])["x"]
    assert draws.shape == (sampler.chains, run.sampler.draws)
    return draws


def test_chains_stop_once_the_checks_pass_with_a_margin():
    assert draws_of(Sticky(0.0)).shape[1] == 200
    draws = draws_of(Sticky(0.8))
    rhat, *sizes = mixing(draws)
    assert rhat <= MAX_RHAT
    assert TARGET_ESS <= min(sizes) < 3 * TARGET_ESS
    np.testing.assert_array_equal(draws[:, :200], draws_of(Sticky(0.8), max_draws=None))
    assert abs(np.diff(draws)).max() < 3  # each stretch went on from the last


def test_they_stop_at_the_cap_or_when_there_is_no_hope():
    assert draws_of(Sticky(0.9), max_draws=450).shape[1] == 450
    assert HOPELESS_AFTER <= draws_of(Sticky(0.0, apart=5)).shape[1] < 1.3 * HOPELESS_AFTER


def test_chains_that_go_wrong_late_start_again_from_the_first_length():
    class Learning(Sticky):
        def learn_from(self, traces):
            if self.correlation == 0 or len(traces[0].posterior["x"]) < 600:
                return False
            self.correlation = 0
            return True

    np.testing.assert_array_equal(draws_of(Learning(0.9)), draws_of(Sticky(0)))


def test_variables_may_be_compact_or_unchecked():
    draws = draws_of(Sticky(0.9), Roles(compact=["x"], unchecked=["x"]))
    assert (draws.shape[1], draws.dtype) == (200, np.float32)


def test_stopping_early_leaves_the_intervals_their_coverage():
    """The target is known, so each interval's true probability is too."""
    runs = [draws_of(Sticky(0.7), seed=seed) for seed in range(150)]
    assert len({draws.size for draws in runs}) > 3
    inside = [np.diff(stats.norm.cdf(interval(draws, axis=None))).item() for draws in runs]
    assert abs(np.mean(inside) - 0.95) < 4 * stats.sem(inside)
    assert np.std(inside) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nutpie", "steps"])
def test_a_later_stretch_keeps_each_chain_in_its_mode_on_any_cores(kind):
    with pm.Model() as graph:  # its modes are too far apart for a chain to cross
        x = pm.Flat("x")
        pm.Potential("modes", -((x**2 - 400) ** 2) / 100)
    starts, found = [{"x": 20.1}, {"x": -20.1}], []
    for cores in (1, 2):
        steps = [pm.Slice([x], model=graph)] if kind == "steps" else []
        sampler = Sampler(seed=1, chains=2, tune=50, draws=20, max_draws=100, cores=cores)
        found.append(sample(graph, steps, starts, sampler, False)["posterior"]["x"])
    xr.testing.assert_equal(*found)
    np.testing.assert_array_equal(np.sign(found[0]), [[1] * 100, [-1] * 100])


@pytest.fixture(scope="module")
def model():
    return eb.Grouped(grouped.simulate(n_groups=6, seed=1).observations, family="poisson")


def test_a_fit_goes_on_unless_draws_are_set(model, tmp_path):
    run = {"seed": 1, "cores": 1, "progressbar": False}
    assert model.sampler_from({}).max_draws == 4000
    assert model.fit(draws=50, **run).sampler.draws == 50
    fit = model.fit(draws=50, max_draws=3000, **run)
    assert fit.converged
    assert 50 < fit.sampler.draws == fit.idata.posterior.sizes["draw"] < 3000
    fit.save(tmp_path / "fit.nc")
    longer = eb.load(tmp_path / "fit.nc").extend(10, progressbar=False)
    assert longer.idata.posterior.sizes["draw"] == fit.sampler.draws + 10


def test_a_cap_that_cannot_be_honoured_is_refused(model):
    assert model.sampler_from({"max_draws": 100}).draws == 100
    with pytest.raises(eb.InputError, match="max_draws: is below `draws`"):
        model.fit(draws=200, max_draws=100)
    with pytest.raises(eb.InputError, match="max_draws: this `method` has a set length"):
        model.with_options(method="two-stage").fit(max_draws=100)


@pytest.mark.slow
@pytest.mark.model("changepoint")
def test_change_points_go_on_as_if_they_had_never_stopped():
    run = changepoint.simulate(n_stations=6, n_years=2, seed=1)
    model = eb.ChangePoint(run.observations, run.stations, treatment=run.treatment)
    settings = {"seed": 1, "chains": 2, "tune": 25, "progressbar": False}
    here, apart = (
        model.fit(draws=20, max_draws=60, cores=cores, **settings).idata["posterior"].to_dataset()
        for cores in (1, 2)
    )
    xr.testing.assert_equal(here, apart)
    whole = model.fit(draws=60, cores=1, **settings).idata["posterior"].to_dataset()
    daily = [name for name in whole if name in model.graph.named_vars]
    assert len(daily) > 10
    xr.testing.assert_equal(here[daily], whole[daily])


@pytest.mark.validation
@pytest.mark.parametrize("name", ["grouped", "harvest", "modes"])
def test_a_demos_intervals_hold_as_much_of_a_long_run_as_they_say(name, tmp_path):
    model_class(name).write_example(tmp_path)
    model = eb.read_spec(tmp_path / "spec.toml").model

    def fit_draws(**settings):
        posterior = model.fit(progressbar=False, **settings).idata["posterior"].to_dataset()
        values = posterior.to_stacked_array("element", ["chain", "draw"]).to_numpy()
        return values.reshape(-1, values.shape[-1])

    reference = fit_draws(seed=0, draws=10_000)
    varies = reference.std(axis=0) > 1e-9
    held, lengths = [], []
    for seed in range(1, 13):
        # So short a start leaves the length to the rule.
        draws = fit_draws(seed=seed, draws=100, max_draws=4000)
        lower, upper = interval(draws)
        held.append(((lower <= reference) & (reference <= upper)).mean(axis=0)[varies])
        lengths.append(len(draws) // 4)
    held = np.mean(held, axis=0)
    print(f"\n{name}: {held.mean():.4f}, at least {held.min():.4f}; lengths {sorted(lengths)}")
    assert len(set(lengths)) > 1
    assert held.mean() == pytest.approx(0.95, abs=0.003)
    assert held.min() > 0.935
