"""A factor's Python code, and what is known of how it uses the data."""

import ast
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from plvc.formula.scope import FALLBACK

# What a row's value depends on. Results saved in format 1 did not record it.
Reads = Literal["own row", "nearby rows", "all rows", "unknown"]
_OPAQUE = ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp | ast.SetComp
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow | ast.USub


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
    reads: Reads = "own row"
    fills: tuple[Hashable, ...] = ()  # the columns whose gaps the code deals with itself
    compares: bool = False  # whether a truth value in it could hide a gap
    fingerprint: int | None = None  # of the columns, where other rows matter

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body


def is_column(node: ast.AST) -> bool:
    """Say whether a node of rewritten code reads a column."""
    return isinstance(node, ast.Name) and re.fullmatch(r"_c\d+", node.id) is not None


def is_transform(node: ast.AST) -> bool:
    """Say whether a node of rewritten code names a stateful transform."""
    return isinstance(node, ast.Name) and re.fullmatch(r"_t\d+", node.id) is not None


def is_arithmetic(expression: Expression, names: Mapping[str, Any]) -> bool:
    """Say whether the code plainly works row by row, and lets gaps through."""

    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return isinstance(node.op, _ARITHMETIC) and all(map(plain, _children(node)))
        if not isinstance(node, ast.Call):
            number = isinstance(node, ast.Name) and np.isscalar(names.get(node.id))
            return isinstance(node, ast.Constant) or is_column(node) or number
        if is_transform(node.func):
            return all(plain(one) for one in _children(node) if any(map(is_column, ast.walk(one))))
        owner, _, name = ast.unparse(node.func).rpartition(".")
        known = {**FALLBACK, **names}
        function = getattr(known.get(owner), name, None) if owner else known.get(name)
        if function is FALLBACK["I"] or function is FALLBACK["C"]:
            return bool(node.args) and plain(node.args[0])
        floating = isinstance(function, np.ufunc) and "d->d" in function.types
        return floating and all(map(plain, _children(node)))

    return plain(expression.tree)


def _children(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.Call):
        return iter([*node.args, *(keyword.value for keyword in node.keywords)])
    return (one for one in ast.iter_child_nodes(node) if isinstance(one, ast.expr))


def rewrite(node: ast.AST, change: Callable[[ast.expr], ast.expr | None]) -> Any:
    """Replace, from the top down, each node for which `change` returns another."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, _OPAQUE):
                return node
            changed = change(node) if isinstance(node, ast.expr) else None
            return changed or self.generic_visit(node)

    return Rewriter().visit(node)


@dataclass(frozen=True)
class Step:
    """A column, operation or call within an expression, and the steps that feed it."""

    node: ast.expr
    operands: tuple[int, ...]
    columns: frozenset[int]


def traced(expression: Expression) -> tuple[str, list[Step]]:
    """Return code that passes the value of step k through `_step(k, value)`."""
    steps: list[Step] = []
    found: list[list[int]] = [[]]

    def change(node: ast.expr) -> ast.expr | None:
        kinds = ast.BinOp | ast.UnaryOp | ast.Compare | ast.Call
        if not is_column(node) and not isinstance(node, kinds):
            return None
        original = ast.parse(ast.unparse(node), mode="eval").body
        found.append([])
        inner = rewrite(node, lambda one: None if one is node else change(one))
        columns = {int(ast.unparse(one)[2:]) for one in ast.walk(original) if is_column(one)}
        steps.append(Step(original, tuple(found.pop()), frozenset(columns)))
        found[-1].append(len(steps) - 1)
        return ast.Call(ast.Name("_step", ast.Load()), [ast.Constant(len(steps) - 1), inner], [])

    return ast.unparse(rewrite(expression.tree, change)), steps
