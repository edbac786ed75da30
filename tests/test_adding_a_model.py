"""Installs the example of docs/adding-a-model.md as it stands, and uses it as a user would."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model
from typer.testing import CliRunner

import envbayes as eb
from envbayes import models
from envbayes.cli import app
from envbayes.data.core.sources import Columns
from helpers import ROOT

TREND = -0.05


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "trend").mkdir()
    page = (ROOT / "docs/adding-a-model.md").read_text(encoding="utf-8")
    *files, registry_line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    for code in files:
        (folder / re.match(r"# models/(\S+)", code)[1]).write_text(code)
    models.__path__.append(str(folder))
    exec(registry_line, vars(models))
    yield
    del models.REGISTRY["trend"]
    models.__path__.remove(str(folder))
    for name in [name for name in sys.modules if name.startswith("envbayes.models.trend")]:
        del sys.modules[name]


@pytest.fixture(scope="module")
def counts():
    table = pd.MultiIndex.from_product([["a", "b", "c"], range(2000, 2020)]).to_frame(False)
    table.columns = ["site", "year"]
    mean = table.site.map({"a": 20, "b": 50, "c": 90}) * np.exp(TREND * (table.year - 2010))
    return table.assign(birds=np.random.default_rng(1).poisson(mean))


@pytest.mark.slow
def test_its_own_starter_spec_fits_and_loads(counts, tmp_path):
    runner = CliRunner()
    counts.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "spec.toml").write_text(runner.invoke(app, ["init", "trend"]).stdout)
    overrides = ["data.counts.count=birds", "options.first_year=2002", "sampler.seed=1"]
    arguments = ["fit", str(tmp_path / "spec.toml"), "-o", str(tmp_path / "out")]
    run = runner.invoke(app, arguments + [f"--set={text}" for text in overrides])
    assert run.exit_code == 0, run.output
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["converged"]
    assert results["notes"] == ["6 counts before 2002 are left out."]
    assert "% a year" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    fit = eb.load(tmp_path / "out")
    wide, narrow = fit.change(prob=0.999).iloc[0], fit.change(prob=0.5).iloc[0]
    assert wide.lower < 100 * np.expm1(TREND) < wide.upper < 0
    assert wide.lower < narrow.lower < narrow.upper < wide.upper
    assert [*fit.parameters().index] == ["level[a]", "level[b]", "level[c]", "trend"]
    assert fit.model.with_options(first_year=0).data.count.size == len(counts)


def test_it_gets_the_frameworks_checks(counts):
    model = eb.Trend(counts, count="birds")
    assert [rv.name for rv in model.with_priors(trend=0).graph.free_RVs] == ["level"]
    with pytest.raises(eb.InputError, match="one for each of a, b, c"):
        model.with_priors(level=eb.Prior("Normal", mu=[1, 2], sigma=1))
    with pytest.raises(eb.InputError, match=r"(?s)Did you mean 'first_year'.*is not a count"):
        eb.Trend(counts.assign(count=0.5), frist_year=2002)
    with pytest.raises(eb.InputError, match="every parameter is fixed"):
        model.with_priors(level=1, trend=0).fit()


def test_a_role_cannot_share_its_name_with_a_data_argument(counts):
    class Clashing(eb.Trend):
        column_classes = (create_model("Columns", __base__=Columns, counts=(str, "n")),)

    with pytest.raises(TypeError, match="`counts` is both a data argument and a column role"):
        Clashing(counts)
