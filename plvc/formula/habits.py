"""Formulas that do not mean what they seem to, and habits from R and Stata."""

import re
from collections.abc import Iterator
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from plvc.exceptions import PLVCError, warn

_ADVICE = {
    "factor as_factor ordered i": "Write C(g) for a categorical variable.",
    "relevel": "Write C(g, Treatment('a')) to choose the reference level.",
    "poly": "Write x + I(x**2), bs(x, df=4) for a spline, or vc(1, by=x) for a curve.",
    "ns": "Write cr(x, df=4) for a natural spline, or vc(1, by=x) for a curve.",
    "offset": "Subtract it from the response instead: I(y - w) ~ ...",
    "s ti t2 lo": "Write vc(1, by=z) for mgcv's s(z), and vc(0 + x, by=z) for s(z, by=x).",
    "ifelse cond": "Write np.where(condition, a, b).",
    "lag lead l L f F d D": "Write x.shift() or x.diff(); in a panel, x.groupby(firm).shift().",
    "ln": "Write np.log(x).",
    "cut": "Write pd.cut(x, bins), with pandas imported as pd.",
    "interaction": "Write C(a):C(b).",
    "cbind": "Join regressors with +. The response must be one column.",
    "c": "Write a list, such as [1, 2].",
}
FUNCTIONS = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def prefix_advice(prefix: str, name: str) -> str | None:
    """Translate Stata's i.x, c.x and L.x."""
    for pattern, written in {
        r"i|ib?\d+|ibn": f"C({name})",
        "c": name,
        r"[Ll]\d*": f"{name}.shift(), or in a panel {name}.groupby(firm).shift()",
        r"[Ff]\d*": f"{name}.shift(-1)",
        r"[Dd]\d*": f"{name}.diff()",
    }.items():
        if re.fullmatch(pattern, prefix):
            return f"{prefix}.{name} is Stata's notation. Write {written}."
    return None


def check_text(text: str) -> None:
    """Refuse what patsy would cut off or misread."""
    bare = re.sub(r"""(['"]).*?\1""", "''", text)
    if re.search(r"[\w)]#+[\w(]", bare):
        raise PLVCError(
            f"In {text!r}, Python reads # as the start of a comment. For Stata's a#b write "
            "a:b, and for a##b write a*b."
        )
    if re.search(r"(^|[~+(])\s*\.\s*($|[-+,)])", bare):
        raise PLVCError(f"A dot for all other columns is not available. List them in {text!r}.")
    if re.search(r"\bas\.(factor|numeric|integer)\(", bare):
        raise PLVCError(
            f"{text!r} uses R's conversions. Write C(g) for a factor, or pd.to_numeric(x)."
        )


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for child in node.args:
        yield from _nodes(child)


def _text(node: Any) -> str:
    return str(node.origin.relevant_code())


def _terms(node: Any) -> set[Any]:
    return set(patsy.ModelDesc.from_formula(f"0 + ({_text(node)})").rhs_termlist) - {
        patsy.INTERCEPT
    }


def check_operators(text: str) -> None:
    """Warn where an operator on terms looks like arithmetic, and does nothing."""
    if not re.search(r"[-*/:]|\+.*~", text, re.S):
        return
    tree = parse_formula(text)
    if len(tree.args) == 2 and tree.args[0].type in ("-", "/", "*", "**", "+"):
        left = _text(tree.args[0])
        if tree.args[0].args[-1].type != "ONE" or tree.args[0].type != "-":
            raise PLVCError(
                f"The formula needs one response left of ~, where operators combine terms and "
                f"do no arithmetic; got {left!r}. Write I({left})."
            )
    for node in _nodes(tree.args[-1]):
        if len(node.args) != 2 or any(one.type in ("ZERO", "ONE") for one in node.args):
            continue
        first, second = node.args
        if node.type == "**":
            idle = len(_terms(first)) == 1
        elif node.type == "-":
            idle = bool(_terms(second)) and not _terms(first) & _terms(second)
        else:
            idle = node.type in "*:" and len(_terms(first)) == 1 and _terms(first) == _terms(second)
        if idle:
            shown = f"{_text(first).split('+')[-1].strip()} {node.type} {_text(second)}"
            warn(
                f"In a formula, {node.type} combines terms and does no arithmetic, so {shown} "
                f"changes nothing. Write I({shown.replace(' : ', ' * ')}) for the arithmetic."
            )


def ratios(text: str) -> list[tuple[str, str]]:
    """List the a/b, which nest b within a and do not divide."""
    return [
        (node.args[0].token.extra, node.args[1].token.extra)
        for node in (_nodes(parse_formula(text)) if "/" in text else ())
        if node.type == "/" and all(one.type == "PYTHON_EXPR" for one in node.args)
    ]
