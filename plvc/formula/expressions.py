"""Evaluate a factor's Python code on a frame, with remembered transforms."""

import ast
import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Mask
from plvc.exceptions import PLVCError
from plvc.formula.parse import python_tree
from plvc.formula.scope import FALLBACK, Scope
from plvc.formula.table import Table, floats, get_column, has_column, missing_column
from plvc.formula.values import Value, classify

# Code that deals with missing values itself; elsewhere NaN > 0 must not become False.
_HANDLES_MISSING = re.compile(
    r"\b(isna|isnull|notna|notnull|isnan|isfinite|fillna|nan_to_num|ffill|bfill|"
    r"interpolate|combine_first|shift)\b"
)


@dataclass(frozen=True)
class Expression:
    """A factor's code, rewritten to read `_c0`, ... and to call `_t0`, ...

    `columns` are the data behind the former. `calls` give, for each stateful
    transform such as center(), its name and the code of its arguments.
    """

    code: str
    source: str
    columns: tuple[Hashable, ...]
    calls: tuple[tuple[str, str], ...] = ()


class _Rewriter(ast.NodeTransformer):
    """Tells columns from functions by position, so a column may be named C."""

    def __init__(self, table: Table, names: Mapping[str, Any], scope: Scope, bound: set[str]):
        self.table, self.names, self.scope, self.bound = table, names, scope, bound
        self.columns: list[Hashable] = []
        self.calls: list[tuple[str, str]] = []

    def _column(self, name: Hashable) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_c{self.columns.index(name)}", ast.Load())

    def _python(self, name: str) -> Any:
        if name in self.names and self.names[name] is not FALLBACK.get(name):
            self.scope.remember(name, self.names[name])
            return self.names[name]
        if name not in FALLBACK:
            raise missing_column(self.table.frame, name, "The formula's")
        return FALLBACK[name]

    def _is_column(self, name: Hashable) -> bool:
        """Adopt a local variable with a value for each row as a column."""
        if has_column(self.table.frame, name):
            return True
        value, full = self.names.get(str(name)), self.table.full_index
        if self.table.lazy or not isinstance(value, np.ndarray | pd.Series | list):
            return False
        rows = len(self.table.frame if full is None else full)
        if getattr(value, "ndim", 1) != 1 or len(value) != rows:
            return False
        table, hidden = self.table.attach(str(name), value)
        self.table = replace(table, frame=table.frame.rename(columns={hidden: name}))
        return True

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        if self._is_column(node.id):
            return self._column(node.id)
        self._python(node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.bound:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1:
            key = eval(ast.unparse(node.args[0]), {**FALLBACK, **self.names})
            if not self._is_column(key):
                raise missing_column(self.table.frame, key, "The formula's")
            return self._column(key)
        if name in FALLBACK and not callable(self.names.get(name)):
            function = FALLBACK[name]
        elif name in self.names:
            function = self._python(name)
        else:
            raise PLVCError(
                f"The formula calls {name}(), which is not defined. Define or import "
                f"it; NumPy's functions are written like np.{name}(x)."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if hasattr(function, "__patsy_stateful_transform__"):
            node.func = ast.Name("_arguments", ast.Load())
            self.calls.append((name, ast.unparse(node)))
            node.func = ast.Name(f"_t{len(self.calls) - 1}", ast.Load())
        return node


def compile_expression(
    code: str, table: Table, names: Mapping[str, Any], scope: Scope
) -> tuple[Expression, Table]:
    """Resolve a factor's names; `scope` gains the Python values among them."""
    tree = python_tree(code)
    function = isinstance(tree, ast.Name) and callable(names.get(code, FALLBACK.get(code)))
    if function and not has_column(table.frame, code):
        raise missing_column(table.frame, code, "The formula's")
    bound = {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg)
        or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    }
    rewriter = _Rewriter(table, names, scope, bound)
    try:
        source = ast.unparse(rewriter.visit(tree))
    except PLVCError:
        raise
    except Exception as error:
        raise PLVCError(f"Cannot read {code}: {error}. Quote a name as Q('a b').") from error
    expression = Expression(code, source, tuple(rewriter.columns), tuple(rewriter.calls))
    return expression, rewriter.table


def _operand(column: Any, whole: bool) -> Any:
    """Widen a column for arithmetic; `whole` leaves integers as integers."""
    kind = column.dtype.kind
    if kind == "b" and not column.hasnans:
        return column.astype(bool)
    if kind in "iu" and whole and not column.hasnans:
        return column.astype(np.int64)
    if kind in "iub" and whole:
        return column.astype("boolean" if kind == "b" else "Int64")
    return pd.Series(floats(column), index=column.index) if kind in "iufb" else column


def run(
    expression: Expression,
    source: str,
    frame: Any,
    names: Mapping[str, Any],
    finish: Callable[[Any], Any] = lambda result: result,
) -> Any:
    """Evaluate `source`, the whole expression or a piece of it, on a frame."""
    columns = [get_column(frame, name) for name in expression.columns]
    if source == "_c0":
        return finish(columns[0])
    # Floats cannot overflow as integers do, but labels and bit masks need integers.
    labels = source.startswith("C(") or any(c.dtype.kind == "b" and c.hasnans for c in columns)
    for whole in (labels, not labels):
        operands = {f"_c{k}": _operand(column, whole) for k, column in enumerate(columns)}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                return finish(eval(source, {**FALLBACK, **names, **operands}))
        except PLVCError:
            raise
        except Exception as error:
            failure = error
    hint = "Correct the expression, or compute it as a column first."
    for name, column in zip(expression.columns, columns, strict=True):
        if column.dtype.kind in "OU" and (shown := column.dropna()).size:
            odd = shown[pd.to_numeric(shown.astype(str), errors="coerce").isna().to_numpy()]
            hint = (
                f"The column {name!r} is not numeric: it holds "
                f"{(odd if odd.size else shown).iloc[0]!r}. Convert it with pd.to_numeric()."
            )
    raise PLVCError(
        f"Cannot evaluate {expression.code}: {type(failure).__name__}: {failure}. {hint}"
    ) from failure


def missing_inputs(expression: Expression, frame: Any) -> Mask:
    """Mark the rows in which a column that the expression needs is missing."""
    missing = np.zeros(len(frame), dtype=bool)
    if not _HANDLES_MISSING.search(expression.code):
        for name in expression.columns:
            missing |= get_column(frame, name).isna().to_numpy()
    return missing


def evaluate(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Value:
    """Evaluate a whole factor."""

    def finish(result: Any) -> Value:
        return classify(expression.code, result, len(frame))

    try:
        value: Value = run(expression, expression.source, frame, names, finish)
    except TypeError as error:
        raise PLVCError(
            f"{expression.code} holds values that are neither numbers nor labels "
            f"({error}). Convert the column to numbers or text."
        ) from error
    if expression.source == "_c0":
        return value
    return replace(value, missing=value.missing | missing_inputs(expression, frame))
