"""Keep a small sample's blocks from one pass over its rows to the next, while it is fitted.

Steps of a family change the response and the weights, but not the design. And least squares reads
the same design again for its residuals.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from plvc.design.rows import Rows
from plvc.design.source import CHUNK, Source, only

MOST_ROWS = 2 * CHUNK  # more are read in chunks

_held: ContextVar[tuple[Rows, dict[Any, Any]] | None] = ContextVar("held", default=None)


@contextmanager
def reusing_blocks(source: Source[Rows]) -> Iterator[None]:
    """Give a small sample in memory a store, which goes when this context ends."""
    is_small = not source.lazy and len(only(source)) <= MOST_ROWS
    token = _held.set((only(source), {}) if is_small else None)
    try:
        yield
    finally:
        _held.reset(token)


def store_for(rows: Rows) -> dict[Any, Any] | None:
    """Return the store, if these rows are that sample's but for their y and weights."""
    if (held := _held.get()) is None:
        return None
    own, store = held
    has_same_columns = rows.x is own.x and rows.z is own.z and rows.before is own.before
    return store if has_same_columns and len(rows) == len(own) else None
