import numpy as np
import pandas as pd
import pytest

from envbayes import InputError
from envbayes.data.tables.formulas import Design, Formula

FRAME = pd.DataFrame(
    {"x": [1.0, 2.0, 4.0], "sea ice": [0.0, 1.0, 3.0], "kind": pd.Categorical(["b", "a", "b"])}
)


def test_terms_offsets_and_categories():
    formula = Formula("~ log2(x) + I(`sea ice` ** 2):x + C(kind, levels=['b', 'a']) + offset(-x)")
    assert set(formula.columns) == set(FRAME)
    design = Design(formula, FRAME)
    matrix, offset = design(FRAME, "table")
    np.testing.assert_allclose(matrix, [[1, 0, 0, 0], [1, 1, 1, 2], [1, 2, 0, 36]])
    np.testing.assert_allclose(offset, -FRAME.x)
    np.testing.assert_allclose(design(FRAME[2:], "table")[0], matrix[2:])


@pytest.mark.parametrize(
    "text",
    [
        "I(__import__('os').getcwd())",
        "{x.__class__}",
        "np.log(x)",
        "I([x for x in x])",
        "I(x[0])",
        "I((lambda: x)())",
        "log(x, out=x)",
        "C(x, levels=[print(1)])",
        "I(x + 9 ** 9 ** 9)",
        "I(x * 'a')",
        "C(x, levels=['`', print('`')])",
        "x:offset(x)",
        "scale(x)",
        "y ~ x",
        "x + (1 | site)",
        "x +* (",
    ],
)
def test_nothing_else_is_admitted(text):
    with pytest.raises(InputError):
        Formula(text)


def test_values_that_a_formula_cannot_take_are_pointed_at():
    with pytest.raises(InputError, match=r"table, row 0: 'log\(`?sea ice`?\)' is not a finite"):
        Design(Formula("log(`sea ice`)"), FRAME)(FRAME, "table")
    with pytest.raises(InputError, match="column of words"):
        Design(Formula("log(kind)"), FRAME)
    with pytest.raises(InputError, match="no term for the categories"):
        Design(Formula("C(x)"), FRAME)(FRAME.assign(x=9.0), "table")


def test_a_whole_table_may_teach_its_terms():
    design = Design(Formula("scale(x) + poly(`sea ice`, 2)", stateful=True), FRAME)
    matrix = design(FRAME, "table")[0]
    np.testing.assert_allclose(matrix.T @ matrix[:, 0], [3, 0, 0, 0], atol=1e-12)
    np.testing.assert_allclose(design(FRAME[2:], "table")[0], matrix[2:])
    for text in ("s(x)", "poly(x, 99999)", "scale(print(x))", "scale(offset(x))", "poly(x, x)"):
        with pytest.raises(InputError):
            Formula(text, stateful=True)
