"""Model formulas, limited to columns, arithmetic and a fixed list of functions."""

import ast
import re
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from pydantic import AfterValidator

from envbayes.data.core.aliases import current_label
from envbayes.data.core.errors import InputError, Problems, listing

FUNCTIONS = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
} | {"offset": lambda values: values}
BUILT_IN = ("I", "C")  # arithmetic, and numbers as categories
ALLOWED_CALLS = (*BUILT_IN, *FUNCTIONS)
# These depend on all the rows, so a further group would change every other group's design.
STATEFUL = ("bs", "center", "cr", "poly", "scale", "standardize")
MAX_DEGREE = 9
COLLINEAR = 1e-7  # of a column's length; its square is what X'X must still resolve
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.USub, ast.UAdd)


class Formula:
    """The right side of a model formula, checked before any of it is evaluated.

    Parameters
    ----------
    text
        The formula, as in "depth + I(year - 2000)".
    stateful
        Whether to allow `center`, `scale` and `poly`, which depend on all the rows. That is safe
        only if the model sees all of its rows at once.

    Attributes
    ----------
    terms
        The formula as formulaic parsed it.
    columns
        The names of the columns that it uses.

    Raises
    ------
    InputError
        If the text holds anything but columns, numbers, arithmetic and the allowed functions.
    """

    def __init__(self, text: str, stateful: bool = False) -> None:
        text = text.strip().removeprefix("~")
        unquoted = re.sub(r"`[^`]*`", "", text)
        if "~" in unquoted or "|" in unquoted:
            raise InputError(
                'give only the covariates, as in "depth + I(year - 2000)". The response, and any '
                "groups, are named with the data."
            )
        try:
            self.terms: Any = formulaic.Formula(text)  # its class depends on the text
        except Exception as error:  # the parser trips over some stray brackets
            known = isinstance(error, FormulaicError | SyntaxError)
            cause = str(error).splitlines()[0].rstrip(".") if known else "it cannot be parsed"
            raise InputError(f"{text!r} is not a formula ({cause}). Correct it.") from None
        found: list[str] = []
        for factor in (factor for term in self.terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                found.append(factor.expr)
            elif factor.eval_method.value == "python":
                found += _columns_in(factor.expr, self._stands_alone(factor), stateful)
        self.columns = list(dict.fromkeys(found))

    def _stands_alone(self, factor: Factor) -> bool:
        """Whether a factor is in no interaction."""
        return all(len(term.factors) == 1 for term in self.terms if factor in term.factors)


def _checked(text: str) -> str:
    Formula(text, stateful=True)
    return text


# The type of an option that holds a formula.
FormulaText = Annotated[str, AfterValidator(_checked)]


class Design:
    """A formula with its categories and scalings fixed, which builds design matrices.

    Parameters
    ----------
    formula
        The checked formula.
    frame
        The rows from which the categories and scalings are taken.

    Attributes
    ----------
    names
        The design matrix's column names, without any offsets.
    by_term
        Those names, by the formula's term.
    """

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        matrix = _evaluate(formula.terms, frame)
        self.spec = matrix.model_spec
        self.is_offset = matrix.columns.str.startswith("offset(")
        self.names = list(matrix.columns[~self.is_offset])
        # A category's term has a column for each level.
        self.by_term = {
            str(term): [name for name in matrix.columns[indices] if name in self.names]
            for term, indices in self.spec.term_indices.items()
        }
        if not self.names:
            raise InputError('the formula has no terms. Use "1" for an intercept alone.')

    def __call__(self, frame: pd.DataFrame, source: str) -> tuple[np.ndarray, np.ndarray]:
        """Build the design matrix of some rows.

        Parameters
        ----------
        frame
            The rows, with the formula's columns.
        source
            What to call the data in messages.

        Returns
        -------
        design : numpy.ndarray
            Shape (row, len(names)).
        offset : numpy.ndarray
            The sum of the formula's offsets, shape (row,).

        Raises
        ------
        InputError
            If a value is not finite, or a category is new.
        """
        matrix = _evaluate(self.spec, frame)
        values = matrix.to_numpy(dtype=float)
        for name, bad in zip(matrix.columns, ~np.isfinite(values).T, strict=True):
            if bad.any():
                raise InputError(
                    f"{source}, row {listing(frame.index[bad])}: '{name}' is not a finite number. "
                    "Correct the values, or the formula."
                )
        return values[:, ~self.is_offset], values[:, self.is_offset].sum(axis=1)


def check_rank(
    design: np.ndarray, names: list[str], row: str, key: str = "options.formula"
) -> None:
    """Refuse a design matrix whose columns are linearly dependent.

    Each column is regressed on those before it, so the message can name the ones involved.

    Parameters
    ----------
    design
        Shape (row, column).
    names
        The columns' names.
    row
        The word for a row in messages, such as "site".
    key
        The setting that the message points to.

    Raises
    ------
    InputError
        If there are more columns than rows, or a column is zero or collinear.
    """
    if len(design) < len(names):
        raise InputError(
            f"{key}: has {len(names)} terms, but only {len(design)} {row}s. Remove some terms."
        )
    lengths, problems = np.linalg.norm(design, axis=0), Problems()
    kept: list[int] = []
    triangle = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
    for number, name in enumerate(names):
        weights = np.linalg.lstsq(triangle[:, kept], triangle[:, number])[0]
        if not lengths[number]:
            problems.add(
                f"{key}: {name} is zero in every {row}, so its effect cannot be "
                "learnt. Remove it, or merge that category with another."
            )
        elif np.linalg.norm(triangle[:, number] - triangle[:, kept] @ weights) < COLLINEAR:
            others = [names[index] for index in np.array(kept)[np.abs(weights) > 1e3 * COLLINEAR]]
            problems.add(
                f"{key}: {name} is collinear with {listing(others, 20)} among the "
                f"{row}s. Remove one of them, or centre a column that lies far from zero."
            )
        else:
            kept.append(number)
    problems.raise_any()


def _evaluate(terms: formulaic.Formula | formulaic.ModelSpec, frame: pd.DataFrame) -> Any:
    """Return formulaic's model matrix: a data frame that also has a `model_spec`."""
    context = FUNCTIONS | {"pi": np.pi}
    try:
        with (
            warnings.catch_warnings(action="error", category=DataMismatchWarning),
            np.errstate(all="ignore"),
        ):
            matrix = formulaic.model_matrix(terms, frame, context=context, na_action="ignore")
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise InputError(
            f"the formula has no term for the categories {levels[0] if levels else ''}. List "
            "every level, as in C(habitat, levels=['forest', 'field']), and fit again."
        ) from None
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(
            f"the formula cannot be evaluated ({str(error).splitlines()[0]}). Check that it does "
            "no arithmetic on a column of words."
        ) from None
    # Numbers are read as floats, which would label the category 2 as 2.0.
    matrix.columns = matrix.columns.map(current_label)
    return matrix


def _columns_in(code: str, alone: bool, stateful: bool) -> list[str]:
    """Check the Python expression of one factor, and list the columns that it uses."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        return quoted.setdefault(match[1], f"_quoted_{len(quoted)}")

    # Quotes and backticks together could be read one way here and another when they are run.
    mixed = "`" in code and re.search(r"['\"\\]", code)
    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", stand_in, code), mode="eval").body
        if mixed:
            raise InputError("mixes quotes and backticks. Rename the column.")
        names = list(_names(_unwrap_stateful(tree) if stateful else tree, top=alone))
    except (SyntaxError, ValueError, RecursionError) as error:
        cause = error if isinstance(error, InputError) else "is not arithmetic. Correct it."
        raise InputError(f"{code} {cause}") from None
    if not names:
        raise InputError(f"{code} uses no column. Remove it.")
    originals = {alias: name for name, alias in quoted.items()}
    return [originals.get(name, name) for name in names]


def _unwrap_stateful(node: ast.expr) -> ast.expr:
    """Return the argument of an allowed stateful transform, or else the expression itself."""
    match node:
        case ast.Call(
            func=ast.Name(id="center" | "scale" | "standardize"), args=[argument], keywords=[]
        ):
            return ast.UnaryOp(ast.UAdd(), argument)
        case ast.Call(
            func=ast.Name(id="poly"), args=[argument, ast.Constant(value=int(degree))], keywords=[]
        ) if 0 < degree <= MAX_DEGREE:
            return ast.UnaryOp(ast.UAdd(), argument)
        case ast.Call(func=ast.Name(id=name)) if name in (*STATEFUL, "s", "te"):
            raise InputError(
                f"is not allowed. Use scale(x), center(x) or poly(x, 2), up to degree "
                f"{MAX_DEGREE}. A model that has smooths lists them under `smooth`."
            )
    return node


def _names(node: ast.expr, top: bool = False) -> Iterator[str]:
    """Yield an expression's columns, and refuse anything but arithmetic and allowed calls."""
    match node:
        case ast.Name(id="pi") | ast.Constant(value=int() | float()):
            pass
        case ast.Name(id=name):
            yield name
        case ast.UnaryOp(op=op, operand=operand) if isinstance(op, ARITHMETIC):
            yield from _names(operand)
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, ARITHMETIC):
            names = [*_names(left), *_names(right)]
            if isinstance(op, ast.Pow) and not names:  # whole numbers could fill the memory
                raise InputError("has a power of plain numbers. Write out its value.")
            yield from names
        case ast.Call(
            func=ast.Name(id="C"),
            args=[column],
            keywords=[ast.keyword(arg="levels", value=ast.List(elts=levels))],
        ):
            for level in levels:
                ast.literal_eval(level)  # raises unless the level is a literal
            yield from _names(column)
        case ast.Call(func=ast.Name(id="offset")) if not top:
            raise InputError("must be a term of its own. Add it with a plus sign.")
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
            name in ALLOWED_CALLS
        ):
            yield from _names(argument)
        case ast.Call(func=ast.Name(id=name)) if name in STATEFUL:
            raise InputError(
                "would change whenever data are added. Use fixed numbers, as in "
                "I((year - 2000) / 10) + I(depth ** 2)."
            )
        case _:
            raise InputError(
                "is not allowed. Use columns, numbers, + - * / ** % and these functions of one "
                f"argument: {', '.join(ALLOWED_CALLS)}."
            )
