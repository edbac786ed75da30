"""Compiled densities: in a graph, in a step method, and in the target of NUTS."""

import importlib.util
import pickle
import sys
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import stats

from envbayes.data.core.errors import InputError
from envbayes.inference import steps
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.numba_op import NumbaLogpOp
from envbayes.inference.logp.op import LogpOp
from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target

Y = np.array([0.3, 1.2, -0.4])


def normal_terms(y, mu, sd):
    z = (y - mu) / sd
    return -z * z / 2 - np.log(sd) - np.log(2 * np.pi) / 2, z / sd, (z * z - 1) / sd


def normal_sum(y, params):
    logp, *grads = (term.sum() for term in normal_terms(y, *params))
    return logp, np.array(grads)


def normal_draw(params, rng):
    return rng.normal(*params, len(Y))


def normal_model():
    with pm.Model() as model:
        params = pt.stack([pm.Normal("mu"), pm.HalfNormal("sd")])
        logp = LogpOp(normal_sum).logp
        joint_distribution("y", "Normal", [params], Y.shape, logp, normal_draw, observed=Y)
    return model, CompiledLogp(["y"], ["mu", "sd"], logp_and_grad=partial(normal_sum, Y))


class Sinh(Reparameterisation):
    def forward(self, position):
        if abs(position).max() > 5:
            return Mapped(position, -np.inf)
        return Mapped(np.sinh(position), np.log(np.cosh(position)).sum(), np.cosh(position))

    def pull_back(self, grad, mapped):
        return grad * mapped.derivatives + mapped.position / mapped.derivatives


@pytest.mark.parametrize(("kind", "mode"), [(LogpOp, INTERPRETED), (NumbaLogpOp, "NUMBA")])
def test_weighted_terms_have_the_gradient_of_the_same_density_in_pymc(kind, mode):
    mu, sd, weights = pt.dvector(), pt.dscalar(), np.array([1.0, -2.0, 0.5])

    def evaluate(terms, mode):
        total = (weights * terms).sum()
        function = pytensor.function([mu, sd], [total, *pt.grad(total, [mu, sd])], mode=mode)
        return np.hstack(function([0.1, 0.2, 0.3], 0.7))

    compiled = evaluate(kind(normal_terms, elementwise=True).logp(Y, mu, sd), mode)
    np.testing.assert_allclose(
        compiled, evaluate(pm.logp(pm.Normal.dist(mu, sd), Y), INTERPRETED), 1e-6
    )


def test_a_derivative_that_the_function_lacks_is_an_error():
    y, params = pt.dvector(), pt.dvector()
    logp = LogpOp(normal_sum).logp(y, params)
    for output, variable in [(logp, y), (pt.grad(logp, params).sum(), params)]:
        with pytest.raises(NullTypeGradError):
            pt.grad(output, variable)


def test_the_cache_key_follows_the_source_of_a_kernel_in_another_file(tmp_path, monkeypatch):
    def load(name, source):
        path = tmp_path / f"{name}_{len(list(tmp_path.iterdir()))}.py"
        path.write_text(source)
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return module

    def key(factor):
        load("inner", f"import numba\n@numba.njit\ndef scale(x): return {factor} * x\n")
        outer = load("outer", "import inner\ndef density(y, x): return inner.scale(x), x\n")
        return NumbaLogpOp(outer.density).cache_key()

    assert key(2) == key(2) != key(3)
    assert NumbaLogpOp(lambda y, x: (x, tmp_path)).cache_key() is None


def test_a_likelihood_draws_and_scores_batches():
    model, _ = normal_model()
    y = pm.do(model, {"mu": 1.0, "sd": 2.0})["y"]
    batch = pm.distributions.shape_utils.change_dist_size(y, (4, 2))
    draws = pm.draw(batch, random_seed=1, mode="FAST_COMPILE")
    assert draws.shape == (4, 2, 3) and len(np.unique(draws)) == draws.size
    np.testing.assert_allclose(
        pm.logp(batch, draws).eval(mode="FAST_COMPILE"), stats.norm(1, 2).logpdf(draws).sum(-1)
    )


def test_a_reparameterised_target_has_the_jacobian_and_its_gradient():
    model, likelihood = normal_model()
    base, position = Target(model, likelihood), np.array([0.4, -0.6])
    target = pickle.loads(pickle.dumps(base.reparameterised(Sinh())))
    assert base.reparameterisation is None
    logp, grad = target(position)
    on_graph = model.compile_logp(mode="FAST_COMPILE")(base.priors.point(np.sinh(position)))
    assert logp == pytest.approx(on_graph + np.log(np.cosh(position)).sum(), abs=1e-3)
    differences = [target(position + h)[0] - target(position - h)[0] for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(grad, np.array(differences) / 2e-6, 1e-6)
    assert target.variables(position)["sd"] == pytest.approx(np.exp(np.sinh(-0.6)))
    assert target(np.array([9.0, 0.0]))[0] == -np.inf


def test_a_step_takes_the_same_object_as_nuts_under_either_keyword():
    model, likelihood = normal_model()
    point = {"mu": np.array(0.2), "sd_log__": np.array(0.1)}
    exact = stats.norm.logpdf(0.2) + stats.norm(0.2, np.exp(0.1)).logpdf(Y).sum()
    with pytensor.config.change_flags(mode="FAST_COMPILE"), model:
        for keyword in ("compiled_logp", "shortcut"):
            step = steps.ScalarSlice([model["mu"]], **{keyword: likelihood})
            assert step.compiled_logp is likelihood
            assert step.logp(point) == pytest.approx(exact, abs=1e-3)
        with pytest.raises(InputError, match="Give only `compiled_logp`"):
            steps.ScalarSlice([model["mu"]], compiled_logp=likelihood, shortcut=likelihood)
    assert steps.Shortcut is CompiledLogp


def test_a_missing_function_is_named():
    with pytest.raises(InputError, match="Give `logp` or `logp_and_grad`"):
        CompiledLogp(["y"], ["mu"])
    target = Target(normal_model()[0], CompiledLogp(["y"], ["mu"], lambda mu: 0.0))
    with pytest.raises(InputError, match="no gradient"):
        target(target.centre)
