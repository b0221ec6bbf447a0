"""Stateful transforms, such as center() and bs(): what they learn, and how it is applied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from patsy.state import Center, Standardize

from plvc._typing import Floats, Mask
from plvc.formula.expressions import Expression
from plvc.formula.scope import FALLBACK


@dataclass(frozen=True)
class Learned:
    """The attributes of a patsy transform, or the moments for centring and scaling."""

    state: dict[str, Any]


@dataclass(frozen=True)
class Arguments:
    """What a transform was called with."""

    positional: tuple[Any, ...]
    keywords: dict[str, Any]

    def data(self, count: int) -> list[Any]:
        """Return those that have a value for each of `count` rows."""
        every = [*self.positional, *self.keywords.values()]
        return [one for one in every if np.shape(one)[:1] == (count,)] or every[:1]

    def numbers(self, count: int) -> Floats:
        return np.column_stack([np.asarray(one, dtype=float) for one in self.data(count)])

    def take(self, rows: Mask) -> "Arguments":
        def cut(one: Any) -> Any:
            return np.asarray(one, dtype=float)[rows] if np.shape(one)[:1] == rows.shape else one

        return Arguments(
            tuple(map(cut, self.positional)), {k: cut(v) for k, v in self.keywords.items()}
        )


def arguments_of(*positional: Any, **keywords: Any) -> Arguments:
    """Stand in for a transform, to catch what it is called with."""
    return Arguments(positional, keywords)


def transform_class(name: str, names: Mapping[str, Any]) -> Any:
    """Return the class behind a stateful transform, under whatever name it goes."""
    return (names[name] if name in names else FALLBACK[name]).__patsy_stateful_transform__


def pools(kind: Any) -> bool:
    """Say whether a transform needs only moments, which partitions can pool."""
    return kind in (Center, Standardize)


def memorise(kind: Any, arguments: Arguments, rows: Mask) -> dict[str, Any]:
    """Learn a transform's state from some rows."""
    own = arguments.take(rows)
    if pools(kind):
        values = own.data(int(rows.sum()))[0]
        mean = values.sum(axis=0) / max(len(values), 1)
        return {"count": len(values), "mean": mean, "squares": ((values - mean) ** 2).sum(axis=0)}
    transform = kind()
    transform.memorize_chunk(*own.positional, **own.keywords)
    transform.memorize_finish()
    return dict(vars(transform))


def pool(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Combine the moments of two sets of rows."""
    count, gap = first["count"] + second["count"], second["mean"] - first["mean"]
    share = second["count"] / max(count, 1)
    squares = first["squares"] + second["squares"] + gap**2 * first["count"] * share
    return {"count": count, "mean": first["mean"] + gap * share, "squares": squares}


def _scaled(
    state: Mapping[str, Any], x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Floats:
    values = np.asarray(x, dtype=float) - center * state["mean"]
    if rescale:
        values = values / np.sqrt(state["squares"] / (state["count"] - ddof))
    return np.asarray(values)


def _apply(kind: Any, learned: Learned, keep: Mask, /, *positional: Any, **keywords: Any) -> Any:
    if pools(kind):
        return partial(_scaled, rescale=kind is Standardize)(learned.state, *positional, **keywords)
    transform, arguments = kind(), Arguments(positional, keywords)
    vars(transform).update(learned.state)
    rows = keep & np.isfinite(arguments.numbers(len(keep))).all(axis=1)
    if not rows.any():
        return np.full(len(rows), np.nan)
    own = arguments.take(rows)
    values = np.asarray(transform.transform(*own.positional, **own.keywords))
    filled = np.full((len(rows), *values.shape[1:]), np.nan)
    filled[rows] = values
    return filled


def with_transforms(
    expression: Expression, learned: Sequence[Learned], names: Mapping[str, Any], keep: Mask
) -> dict[str, Any]:
    """Bind an expression's transforms; one that is not learned yet returns its data."""
    bound = {**names, "_arguments": arguments_of}
    for k, (name, _) in enumerate(expression.calls):
        if k < len(learned):
            bound[f"_t{k}"] = partial(_apply, transform_class(name, names), learned[k], keep)
        else:
            bound[f"_t{k}"] = lambda *a, **kw: Arguments(a, kw).data(len(keep))[0]
    return bound
