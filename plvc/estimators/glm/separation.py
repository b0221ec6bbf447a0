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
"""

from dataclasses import dataclass

import numpy as np

from plvc._typing import Floats, Ints, Mask
from plvc.design.problem import Problem
from plvc.design.source import Rows, Source, add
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
    return np.where(direction == 0, -np.abs(change), direction * change)


@dataclass(frozen=True)
class Moves:
    """The largest move of some rows towards their bounds, and the largest of any other kind."""

    towards: float
    against: float  # negative if every row moves towards its bound

    @classmethod
    def of_rows(cls, family: Family, y: Floats, change: Floats) -> "Moves":
        moves = _progress(family, y, change)
        return cls(towards=float(moves.max(initial=0.0)), against=-float(moves.min(initial=np.inf)))

    def joined(self, other: "Moves") -> "Moves":
        return Moves(
            towards=max(self.towards, other.towards),
            against=max(self.against, other.against),
        )


def separated_by_step(
    family: Family, source: Source[Rows], change: Source[Floats], moves: Moves
) -> Source[Mask] | None:
    """Mark the rows that a `change` in eta, with these `moves`, shows to be separated, if any."""
    if not (moves.towards > 0 and moves.against < VIOLATION * moves.towards):
        return None
    # If every row moves towards its bound, however little, the separation is complete.
    least = 0.0 if moves.against < 0 else MOVING * moves.towards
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
