import pytest

import envbayes as eb
from envbayes.models.analog import simulate

QUICK = {"seed": 1, "draws": 100, "tune": 50, "chains": 2, "cores": 1, "progressbar": False}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in ("cases", "end_to_end"):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def quick():
    """Sampler settings for fits that are compared with each other rather than with the truth."""
    return QUICK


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
