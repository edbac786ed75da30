"""The readers list their keywords, and those agree with the keys of a spec."""

import doctest
import inspect

import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.core.sources import CountsSource, CovariatesSource
from envbayes.data.readers.lidar.matching import Matching
from envbayes.data.readers.vectors import VectorsSource
from envbayes.data.tables.tables import Table

READERS = [name for name in eb.__all__ if name.startswith("read_") and name != "read_spec"]


@pytest.mark.parametrize("name", [*READERS, "climatology", "match_profiles"])
def test_a_reader_lists_and_documents_each_keyword(name):
    reader = getattr(eb, name)
    section = inspect.getdoc(reader).partition("Parameters\n")[2].partition("\nReturns\n")[0]
    entries = [line for line in section.splitlines() if line[:1].isalpha()]
    documented = [word for line in entries for word in line.split(", ")]
    assert documented == list(inspect.signature(reader).parameters)


@pytest.mark.parametrize(
    ("reader", "settings"),
    [
        (eb.read_counts, CountsSource),
        (eb.read_covariates, CovariatesSource),
        (eb.read_vectors, VectorsSource),
        (eb.match_profiles, Matching),
    ],
)
def test_keywords_have_the_defaults_of_a_spec(reader, settings):
    parameters = inspect.signature(reader).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    keys = {key: field.default for key, field in settings.model_fields.items() if key != "file"}
    assert keywords == keys


@pytest.mark.parametrize("documented", [Table, eb.Neighbours])
def test_the_examples_run(documented):
    names = {"eb": eb, "pd": pd, "Table": Table}
    example = doctest.DocTestParser().get_doctest(documented.__doc__, names, "example", None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed
