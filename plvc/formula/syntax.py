"""Cut text into terms and factors.

As in patsy, a factor is one Python expression, which goes by its code, and a term is a product of
factors. Three grammars meet in a formula. Its bars and the commas of vc() are found here, outside
quotes and brackets. patsy reads the operators between factors, and Python the inside of a factor.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from keyword import iskeyword
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from plvc.exceptions import PLVCError
from plvc.formula.advice import SUCCESSES

Terms = tuple[tuple[str, ...], ...]  # each term lists the code of its factors
INTERCEPT: tuple[str, ...] = ()  # the term with no factor
EXAMPLE = "Write it like 'y ~ w + vc(x1 + x2, by=z)'."
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def blank_quotes(text: str) -> str:
    """Overwrite each quoted string with underscores, so that all else keeps its place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outside_brackets(text: str, symbols: str) -> list[int]:
    """Return the places of those of some symbols that are in no bracket or quote."""
    depth = 0
    places = []
    for place, character in enumerate(blank_quotes(text)):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if depth == 0 and character in symbols:
            places.append(place)
    return places


def split(text: str, symbols: str) -> list[str]:
    """Cut text at the symbols that are in no bracket or quote."""
    edges = [-1, *outside_brackets(text, symbols), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(edges)]


def is_bracketed(text: str) -> bool:
    """Say whether one pair of round brackets holds all of some text, unlike in `(a) + (b)`."""
    if not text.startswith("(") or not text.endswith(")"):
        return False
    # A closing bracket counts as outside when it closes the outermost pair.
    return outside_brackets(text, ")") == [len(text) - 1]


def unbracketed(text: str) -> str:
    """Remove the round brackets that hold all of some text."""
    while is_bracketed(text):
        text = text[1:-1].strip()
    return text


@contextmanager
def _reading(text: str) -> Iterator[None]:
    """Turn any failure of patsy's or Python's parser into a clear error."""
    try:
        yield
    except PLVCError:
        raise
    except Exception as error:
        reason = getattr(error, "message", None) or getattr(error, "msg", None) or error
        raise PLVCError(
            f"Cannot read {text!r}: {reason}. {EXAMPLE} Quote an odd name as Q('a b')."
        ) from error


def python_tree(code: str) -> ast.expr:
    """Parse one Python expression."""
    with _reading(code):
        tree = ast.parse(code.strip(), mode="eval")
        compile(tree, "<formula>", "eval")  # the parser alone lets f(a=1, a=2) and 1(x) pass
    return tree.body


def function_name(node: ast.AST | None) -> str | None:
    """Return the last name in `f(...)` or `a.b.f(...)`, or None for any other node."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return None


def is_same(first: ast.AST, second: ast.AST) -> bool:
    """Say whether two trees are the same code."""
    return ast.dump(first) == ast.dump(second)


def lookup_code(name: str) -> str:
    """Return code that reads the column `name`."""
    if name.isidentifier() and name.isascii() and not iskeyword(name):
        return name
    return f"Q({name!r})"


def argument_code(node: ast.expr) -> str:
    """Return the code of a call's argument, which may name its column in quotes."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return lookup_code(node.value)
    return ast.unparse(node)


def without_intercept(terms: Terms) -> Terms:
    return tuple(term for term in terms if term != INTERCEPT)


@lru_cache(maxsize=16)
def _patsy_tree(text: str) -> Any:
    """Parse a text once for all who read it. The root is ~, with or without a left side."""
    return parse_formula(text)


@lru_cache(maxsize=16)  # a simulation reads the same formula again and again
def expand_terms(text: str) -> tuple[Terms, Terms]:
    """Expand patsy's operators, and return the terms left of ~ and those right of it."""

    def codes(terms: list[patsy.Term]) -> Terms:
        return tuple(tuple(factor.code for factor in term.factors) for term in terms)

    with _reading(text):
        tree = _patsy_tree(text)
        _check_powers(tree, text)
        description = patsy.ModelDesc.from_formula(tree)
        if len(tree.args) == 2:
            _check_response(tree.args[0])
        _check_operators(tree.args[-1])
    return codes(description.lhs_termlist), codes(description.rhs_termlist)


def writes_intercept(text: str) -> bool:
    """Say whether a right-hand side has a 1 among its terms, and not only patsy's implied one."""
    return any(node.type == "ONE" for node in _nodes(_patsy_tree(text)))


def find_ratios(text: str) -> tuple[tuple[str, str], ...]:
    """List each a/b between two factors, which nests b within a and does not divide."""
    pairs = []
    for node in _nodes(_patsy_tree(text)):
        if node.type == "/" and all(operand.type == "PYTHON_EXPR" for operand in node.args):
            first, second = node.args
            pairs.append((first.token.extra, second.token.extra))
    return tuple(pairs)


def _nodes(node: Any) -> Iterator[Any]:
    """Yield each node of patsy's tree, from left to right. A long sum makes a deep tree."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(reversed(node.args))


def _text(node: Any) -> str:
    return str(node.origin.relevant_code())


def _terms(node: Any) -> set[Any]:
    """Return the terms that a node of patsy's tree expands to, without the intercept."""
    description = patsy.ModelDesc.from_formula(f"0 + ({_text(node)})")
    return set(description.rhs_termlist) - {patsy.INTERCEPT}


def _check_powers(tree: Any, text: str) -> None:
    """Refuse a power of terms that is surely meant as arithmetic, before patsy expands it."""
    for node in _nodes(tree):
        if node.type == "**" and node.args[1].type == "NUMBER":
            exponent = node.args[1].token.extra
            if exponent.isdigit() and int(exponent) >= 100:
                raise PLVCError(f"The power in {text!r} is too large. Use I(x**k) for powers.")


def _check_response(left: Any) -> None:
    """Refuse operators left of ~. Only `yes + no` passes, and `y - 1`, which patsy reads as y."""
    has_plain_operands = all(operand.type == "PYTHON_EXPR" for operand in left.args)
    if left.type == "+" and has_plain_operands and len(_terms(left)) == 2:
        return
    removes_intercept = left.type == "-" and left.args[-1].type == "ONE"
    if left.type in ("-", "/", "*", "**", "+") and not removes_intercept:
        counts = f" {SUCCESSES}" if left.type == "+" else ""
        raise PLVCError(
            f"The formula needs one response left of ~, where operators combine terms and "
            f"do no arithmetic; got {_text(left)!r}. Write I({_text(left)}).{counts}"
        )


def _changes_nothing(node: Any) -> bool:
    """Say whether a node is like x**2, x*x, x:w:x, or a - b where a does not contain b."""
    if len(node.args) != 2 or any(operand.type in ("ZERO", "ONE") for operand in node.args):
        return False
    first, second = node.args
    if node.type == "**":
        return len(_terms(first)) == 1
    if node.type == "-":
        return bool(_terms(second)) and not _terms(first) & _terms(second)
    if node.type in ("*", ":") and len(_terms(second)) == 1:
        return _terms(node) == _terms(first)
    return False


def _check_operators(right: Any) -> None:
    """Refuse an operator on terms that looks like arithmetic, and would do nothing."""
    for node in _nodes(right):
        if _changes_nothing(node):
            first, second = node.args
            while first.type == "+":  # of a + b - c, show b - c
                first = first.args[-1]
            written = f"{_text(first)} {node.type} {_text(second)}"
            raise PLVCError(
                f"In a formula, {node.type} combines terms and does no arithmetic, so in {written} "
                f"it would change nothing. Write I({written.replace(':', '*')}) for the "
                "arithmetic, or leave it out."
            )
