"""Stateful transforms, such as center() and bs(), learned from the rows in use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import patsy

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError
from plvc.formula.expressions import Expression, missing_inputs, run
from plvc.formula.scope import FALLBACK
from plvc.series.source import Source, only


@dataclass(frozen=True)
class Learned:
    """The attributes of a patsy transform, or the moments for centring and scaling."""

    state: dict[str, Any]


def _arguments(*arguments: Any, **keywords: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return arguments, keywords


def _in_rows(arguments: Sequence[Any], rows: Mask) -> list[Any]:
    return [
        np.asarray(one, dtype=float)[rows] if np.shape(one)[:1] == rows.shape else one
        for one in arguments
    ]


def _finite(values: Any) -> Mask:
    numbers = np.asarray(values, dtype=float)
    return np.asarray(np.isfinite(numbers).all(axis=tuple(range(1, numbers.ndim))))


def _scaled(
    state: Mapping[str, Any], x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Floats:
    values = np.asarray(x, dtype=float) - center * state["mean"]
    if rescale:
        values = values / np.sqrt(state["squares"] / (state["count"] - ddof))
    return np.asarray(values)


def _apply(function: Any, learned: Learned, keep: Mask, *arguments: Any, **keywords: Any) -> Any:
    if function is patsy.center:
        return partial(_scaled, rescale=False)(learned.state, *arguments, **keywords)
    if function is patsy.standardize:
        return _scaled(learned.state, *arguments, **keywords)
    transform = function.__patsy_stateful_transform__()
    vars(transform).update(learned.state)
    rows = keep & _finite(arguments[0])
    if not rows.any():
        return np.full(len(rows), np.nan)
    values = np.asarray(transform.transform(*_in_rows(arguments, rows), **keywords))
    filled = np.full((len(rows), *values.shape[1:]), np.nan)
    filled[rows] = values
    return filled


def with_transforms(
    expression: Expression, learned: Sequence[Learned], names: Mapping[str, Any], keep: Mask
) -> dict[str, Any]:
    """Return the names under which an expression finds its learned transforms."""
    bound = {**names, "_arguments": _arguments}
    for k, ((name, _), state) in enumerate(zip(expression.calls, learned, strict=False)):
        bound[f"_t{k}"] = partial(_apply, names.get(name, FALLBACK.get(name)), state, keep)
    return bound


def missing_before_learning(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Mask:
    """Mark the rows that the innermost transforms cannot use."""
    missing = missing_inputs(expression, frame)
    for _, call in expression.calls:
        if "_t" not in call:

            def gaps(found: Any, missing: Mask = missing) -> Mask:
                numbers = np.asarray(found[0][0], dtype=float)
                return missing | np.isnan(numbers).any(axis=tuple(range(1, numbers.ndim)))

            missing = run(expression, call, frame, {**names, "_arguments": _arguments}, gaps)
    return missing


def _moments(values: Floats) -> dict[str, Any]:
    mean = values.sum(axis=0) / max(len(values), 1)
    return {"count": len(values), "mean": mean, "squares": ((values - mean) ** 2).sum(axis=0)}


def _pool(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    count, gap = first["count"] + second["count"], second["mean"] - first["mean"]
    share = second["count"] / max(count, 1)
    squares = first["squares"] + second["squares"] + gap**2 * first["count"] * share
    return {"count": count, "mean": first["mean"] + gap * share, "squares": squares}


def _learn_next(
    expression: Expression,
    learned: Sequence[Learned],
    frames: Source[Any],
    keep: Source[Mask],
    names: Mapping[str, Any],
) -> Learned:
    name, call = expression.calls[len(learned)]
    function = names.get(name, FALLBACK.get(name))
    moments = function in (patsy.center, patsy.standardize)
    if frames.lazy and not moments:
        raise PLVCError(
            f"{name}() in {expression.code} needs all rows at once, which Dask data do "
            "not allow. Use vc(1, by=x) for a spline, or compute the column first."
        )

    def memorise(frame: Any, rows: Mask) -> dict[str, Any]:
        def finish(found: Any) -> dict[str, Any]:
            arguments, keywords = found
            infinite = rows & ~_finite(arguments[0])
            if np.isinf(np.asarray(arguments[0], dtype=float)[infinite]).any():
                raise infinite_error(expression.code, int(infinite.sum()))
            arguments = _in_rows(arguments, rows & ~infinite)
            if moments:
                return _moments(arguments[0])
            transform = function.__patsy_stateful_transform__()
            transform.memorize_chunk(*arguments, **keywords)
            transform.memorize_finish()
            return dict(vars(transform))

        bound = with_transforms(expression, learned, names, rows)
        state: dict[str, Any] = run(expression, call, frame, bound, finish)
        return state

    states = frames.map(memorise, keep)
    return Learned(states.reduce(dict, _pool) if moments else only(states))


def learn(
    expression: Expression, frames: Source[Any], keep: Source[Mask], names: Mapping[str, Any]
) -> tuple[Learned, ...]:
    """Learn an expression's transforms, innermost first."""
    learned: tuple[Learned, ...] = ()
    for _ in expression.calls:
        learned += (_learn_next(expression, learned, frames, keep, names),)
    return learned


def infinite_error(code: str, count: int) -> PLVCError:
    """Return the error for an expression with infinite values."""
    return PLVCError(
        f"{code} is infinite in {count} row{'s' * (count != 1)}, as a logarithm is at "
        "zero. Drop those rows, set them to NaN, or use a transform such as np.log1p."
    )
