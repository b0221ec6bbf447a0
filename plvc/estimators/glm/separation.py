"""Find the rows that are separated: those whose response the model can predict perfectly.

A row is at a bound if its y is the least or the greatest that the family allows: a zero count, a
failure or a success. Suppose that some change d in eta, of the model's form,

- is zero in every row that is not at a bound, and
- never points away from a row's bound.

Then the likelihood rises all the way along d, and has no maximum. The rows in which d is not zero
are separated. They end up fitted exactly, and say nothing about the coefficients that stay finite,
so they are dropped. Stata's ppmlhdfe, by Correia, Guimarães and Zylkin, does the same.

Reweighted least squares finds such a d by itself. The other rows settle, while the separated ones
keep moving towards their bound at every step. So each step is checked against the two conditions.

"Zero" can only mean small beside the other moves. But a row whose regressor is the code 99999999
moves that many times as far as the rest, in any direction. Dividing a row by a positive number
changes neither condition. So a step must also meet them with each row divided by its size.
"""

import numpy as np

from plvc._typing import Floats, Ints, Mask
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import Source, add, scan
from plvc.families import Family

# As shares of a step's largest move. A move against the conditions below VIOLATION is what is
# left of the other rows' settling. A move above MOVING marks a row as separated. Rows in
# between are found when the fit starts again without those.
VIOLATION = 1e-7
MOVING = 1e-3


def _towards_bound(family: Family, y: Floats) -> Floats:
    """Return -1 for a row at the lower bound, 1 at the upper, and otherwise 0."""
    lower, upper = family.bounds
    return np.asarray((y >= upper).astype(float) - (y <= lower))


def _progress(family: Family, y: Floats, change: Floats) -> Floats:
    """Return each row's move towards its bound; any move counts against a row without one."""
    direction = _towards_bound(family, y)
    return np.asarray(direction * change - (direction == 0) * np.abs(change))


def largest_moves(family: Family, y: Floats, change: Floats) -> Floats:
    """Return the largest move of some rows towards their bounds, and the largest of any other kind.

    The second is negative if every row moves towards its bound.
    """
    moves = _progress(family, y, change)
    return np.array([moves.max(initial=0.0), -moves.min(initial=np.inf)])


def _meets_conditions(towards: float, against: float) -> bool:
    """Say whether a step with these `largest_moves` meets the two conditions."""
    return towards > 0 and against < VIOLATION * towards


def _row_sizes(source: Source[Rows]) -> Source[Floats]:
    """Say how many times the usual size each row's design is, at most; and 1 if it is smaller.

    A column's usual size is the geometric mean of its values that are not zero, which a few huge
    ones hardly move. A row of the design holds products of a regressor and a function of z.
    """

    def logs_and_counts(rows: Rows) -> Floats:
        magnitudes = (np.abs(column[column != 0]) for column in (*rows.x, *rows.z))
        sums = [(np.log(values).sum(), len(values)) for values in magnitudes]
        return np.reshape(sums, (-1, 2))

    logs, counts = scan(source, logs_and_counts).T
    usual = np.exp(logs / np.maximum(counts, 1))

    def sizes(rows: Rows) -> Floats:
        of_x = np.ones(len(rows))
        for column, size in zip(rows.x, usual[: len(rows.x)], strict=True):
            of_x = np.maximum(of_x, np.abs(column) / size)
        of_z = np.ones(len(rows))
        for column, size in zip(rows.z, usual[len(rows.x) :], strict=True):
            of_z = np.maximum(of_z, np.abs(column) / size)
        return of_x * of_z

    return source.map(sizes)


def separated_by_step(
    family: Family, source: Source[Rows], change: Source[Floats], moves: Floats
) -> Source[Mask] | None:
    """Mark any rows that a `change` in eta shows to be separated, given its `largest_moves`."""
    if not _meets_conditions(*moves):
        return None
    change = change.map(np.divide, _row_sizes(source))
    by_partition = source.map(lambda rows, change: [largest_moves(family, rows.y, change)], change)
    towards, against = np.max(by_partition.reduce(list, add), axis=0)
    if not _meets_conditions(towards, against):
        return None
    # If every row moves towards its bound, however little, the separation is complete.
    least = 0.0 if against < 0 else MOVING * towards
    return source.map(lambda rows, change: _progress(family, rows.y, change) > least, change)


def separated_by_effects(family: Family, problem: Problem) -> Source[Mask] | None:
    """Mark the rows of each level in which all responses are at the same bound; None if none.

    This is the commonest kind of separation, and counting finds it.
    """
    sizes = problem.effects
    if not sizes:
        return None

    def counts(rows: Rows) -> tuple[tuple[Floats, Ints], ...]:
        """Return, for each effect, its levels' net directions and numbers of rows."""
        direction = _towards_bound(family, rows.y)
        return tuple(
            (np.bincount(levels, direction, size).astype(float), np.bincount(levels, None, size))
            for levels, size in zip(rows.effects, sizes, strict=True)
        )

    at_one_bound = [np.abs(net) == count for net, count in problem.source.reduce(counts, add)]
    if not any(levels.any() for levels in at_one_bound):
        return None

    def in_such_a_level(rows: Rows) -> Mask:
        marks = [marked[levels] for marked, levels in zip(at_one_bound, rows.effects, strict=True)]
        return np.asarray(np.any(marks, axis=0))

    return problem.source.map(in_such_a_level)
