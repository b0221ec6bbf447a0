"""The parts of a formula after a bar: absorbed effects, first differences and instruments."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from plvc.exceptions import PLVCError, warn


def _outside_brackets(text: str, symbols: str) -> list[int]:
    """Return the places of some symbols that are in no bracket or quote."""
    blank = re.sub(r"""(['"]).*?\1""", lambda found: "_" * len(found[0]), text)
    depth, places = 0, []
    for place, character in enumerate(blank):
        depth += (character in "([{") - (character in ")]}")
        places += [place] if depth == 0 and character in symbols else []
    return places


def split(text: str, symbols: str) -> list[str]:
    """Cut text at the symbols that are in no bracket or quote."""
    edges = [-1, *_outside_brackets(text, symbols), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Parts:
    """A formula's model, its effects, the unit and time of diff(), and the instruments' part."""

    model: str
    effects: tuple[tuple[str, ...], ...] = ()
    difference: tuple[str, str] | None = None
    instruments: str | None = None


def _difference(term: str) -> tuple[str, str]:
    try:
        call = ast.parse(term, mode="eval").body
    except SyntaxError:
        call = None
    if (
        isinstance(call, ast.Call)
        and call.args
        and [k.arg for k in call.keywords] in ([], ["time"])
    ):
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        names = [
            f"Q({n.value!r})" if isinstance(n, ast.Constant) else ast.unparse(n) for n in given
        ]
        if len(names) == 2:
            return names[0], names[1]
    raise PLVCError(f"diff() takes a unit and a time; got {term}. Write diff(firm, time=year).")


def _effects(text: str) -> tuple[tuple[tuple[str, ...], ...], tuple[str, str] | None]:
    terms = [term for term in split(text, "+") if term not in ("0", "1")]
    if "" in terms or _outside_brackets(text, "*/-") or re.search(r"\bvc\(|\w\[", text):
        raise PLVCError(
            f"After the bar, list effects joined by +, and interact them with : or ^; got "
            f"{text!r}. Write, for example, | firm + state:year. Slopes belong before the bar."
        )
    differences = [_difference(term) for term in terms if term.startswith("diff(")]
    if differences[1:]:
        raise PLVCError(f"Only one diff() is allowed; got {text!r}. Absorb the other effects.")
    effects = (tuple(split(term, ":^")) for term in terms if not term.startswith("diff("))
    return tuple(dict.fromkeys(effects)), differences[0] if differences else None


def split_bars(text: str, is_boolean: Callable[[str], bool]) -> Parts:
    """Cut a formula at its bars, except one between two truth values, which is their "or"."""
    pieces = split(text, "|")
    while len(pieces) > 1:
        left, right = split(pieces[0], "~+-*:/|")[-1], split(pieces[1], "~+-*:/")[0]
        if _outside_brackets(pieces[1], "~") or not (is_boolean(left) and is_boolean(right)):
            break
        warn(
            f"The bar in {left} | {right} stands between truth values, so it is their or, and "
            f"absorbs nothing. Write I({left} | {right}); for an effect, write C({right})."
        )
        pieces[:2] = [f"{pieces[0]} | {pieces[1]}"]
    model, *rest = pieces
    instruments = rest.pop() if rest and _outside_brackets(rest[-1], "~") else None
    if rest[1:] or (rest and _outside_brackets(rest[0], "~")):
        raise PLVCError(
            f"{text!r} has its parts out of order. Write the model, then any effects, then any "
            "instruments: y ~ w + vc(x, by=z) | firm + year | x ~ q."
        )
    effects, difference = _effects(rest[0]) if rest else ((), None)
    return Parts(model, effects, difference, instruments)
