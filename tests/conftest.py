import gc

import pytest
from distributed import Client, LocalCluster

import envbayes as eb
import selection
from envbayes.models import REGISTRY
from envbayes.models.analog import simulate
from helpers import CLUSTER

QUICK = {"seed": 1, "draws": 100, "tune": 50, "chains": 2, "cores": 1, "progressbar": False}


def pytest_addoption(parser):
    parser.addoption("--model", choices=list(REGISTRY), help="Run only this model's tests.")


def pytest_configure():
    gc.set_threshold(50_000)  # compilers make many small objects, and each collection visits all


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if model := config.getoption("model"):
        others = [item for item in items if selection.model_of(item) != model]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if selection.model_of(item) == model]
    items.sort(key=selection.longest_first)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(selection.group_of(item)))
        if item.path.parent.name == "cases":
            item.add_marker("validation")


@pytest.fixture(scope="session")
def quick():
    """Sampler settings for fits that are compared with each other rather than with the truth."""
    return QUICK


@pytest.fixture(scope="module")
def client():
    """A Dask cluster of one process on this machine."""
    with LocalCluster(**CLUSTER) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def example():
    return simulate(n_sites=40, n_years=20, grid_shape=(4, 6), seed=3)


@pytest.fixture(scope="session")
def build(example):
    """Builds the small model, with any of its data or options replaced."""

    def build(counts=example.counts, forcing=example.forcing, **options):
        return eb.AnalogForecast(counts, forcing, **{"target": 2018, "n_basis": 3} | options)

    return build


@pytest.fixture(scope="session")
def fit(build):
    return build().fit(**QUICK)


@pytest.fixture(scope="session")
def paper_fit(build):
    return build(variant="calibrated").fit(**QUICK)
