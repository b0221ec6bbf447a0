"""Bases in one index, and the layout of a design that is built from them.

A design is made of `TermBlock`s, its parts. Each is a regressor times a tensor product of bases.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import binom

from plvc._typing import Floats, Ints, Mask
from plvc.design.quantiles import Distribution
from plvc.exceptions import counted
from plvc.tuning import MAX_DF, MAX_POWER_DF

# These choose between two ways to the same numbers, by speed.
MAX_COMPARED_CUTS = 64
MIN_COMPARED_ROWS = 2000
MIN_BERNSTEIN_ROWS = 200

EMBEDDING_ROUNDING = 1e-12  # an entry of an embedding this small is zero; its others are of order 1
DEGREES = {0: "step", 1: "linear", 2: "quadratic", 3: "cubic"}

Knots = str | tuple[float, ...]  # the rule that places them, or the interior knots themselves


def count_below(cuts: Floats, z: Floats) -> Ints:
    """Count, for each z, the sorted cuts that do not exceed it."""
    if len(cuts) > MAX_COMPARED_CUTS or len(z) < MIN_COMPARED_ROWS:
        return np.searchsorted(cuts, z, side="right")
    # Comparisons vectorise; binary search stalls on its branches.
    count = np.zeros(len(z), dtype=np.uint8)
    for cut in cuts:
        count += (z >= cut).view(np.uint8)
    return count


class Basis(ABC):
    """`size` functions of the index at position `index` of z, on its range from `low` to `high`.

    At any z only `width` neighbouring functions are non-zero. A subclass is a frozen record. The
    defaults suit functions that reach over the whole range, the first of which is 1, and to
    which a larger df only adds more. An entry in `BASES` offers a subclass to vc().
    """

    index: int
    size: int
    low: float
    high: float

    is_categorical: ClassVar[bool] = False
    is_cyclic: ClassVar[bool] = False  # its ends join, and the last function neighbours the first
    has_knots: ClassVar[bool] = False  # and a degree, apart from its df
    max_df: ClassVar[int] = MAX_DF

    @classmethod
    def build(cls, index: int, sample: Distribution, df: int, degree: int, knots: Knots) -> "Basis":
        """Return at most `df` functions, from the options of a vc() term."""
        raise NotImplementedError

    @abstractmethod
    def local(self, z: Floats, first: Ints, order: int = 0) -> Floats:
        """Return the values or derivatives, width x len(z), of the functions from `first` on."""

    @abstractmethod
    def describe(self, name: str) -> str:
        """Name the functions for a summary, as in "6 cubic B-splines in z"."""

    @property
    def width(self) -> int:
        return self.size

    @property
    def cuts(self) -> Floats:
        """Return the values of z at which `locate` changes."""
        return np.empty(0)

    def locate(self, z: Floats) -> Ints:
        """Return the first non-zero function at each z."""
        return count_below(self.cuts, z).astype(np.intp)

    def functions(self, first: Ints) -> Ints:
        """Return, in rows, the numbers of the `width` functions from each `first` on."""
        numbers = (first + np.arange(self.width)[:, None]).T
        return numbers % self.size if self.is_cyclic else numbers

    def in_runs(self, z: Floats, first: Ints, edges: Ints) -> Floats:
        """Return `local` for runs z[edges[k] : edges[k + 1]] that each lie in interval first[k]."""
        return self.local(z, np.repeat(first, np.diff(edges)))

    @property
    def constant_coef(self) -> Floats:
        """Return the coefficients with which the functions add up to 1."""
        return np.eye(1, self.size)[0]

    @property
    def line_coef(self) -> Floats | None:
        """Return those with which they add up to z; None if they span no straight line."""
        return None

    def shapes(self, sketch: Floats, count: int) -> Floats:
        """Return, in columns, the coefficients of the constant and the `count` broadest shapes.

        `sketch` has evenly ranked values of the index.
        """
        return np.eye(self.size, min(count + 1, self.size))

    def in_index(self: Any, index: int) -> "Basis":
        """Return the same functions, of the index at another position."""
        moved: Basis = replace(self, index=index)
        return moved

    def lines(self) -> "Basis":
        """Return the straight lines that these functions span, or failing that the constants."""
        return Power(self.index, self.low, self.high, size=1 if self.line_coef is None else 2)

    def union(self, others: Sequence["Basis"]) -> "Basis":
        """Return a basis whose span holds those of some `others` of this kind."""
        return max(others, key=lambda other: other.size)

    def embedding(self, other: "Basis") -> Floats:
        """Return T with self(z) @ T = other(z) at every z, for a basis within this one's span."""
        return np.eye(self.size, other.size)


@dataclass(frozen=True)
class Spline(Basis):
    """B-splines on [low, high]; without interior knots, a polynomial.

    On even knots the cubic is equation (20) of Ahmad, Leelahanon and Li (2005).
    """

    index: int
    low: float
    high: float
    interior: tuple[float, ...]
    degree: int

    has_knots = True

    @classmethod
    def build(
        cls, index: int, sample: Distribution, df: int, degree: int, knots: Knots
    ) -> "Spline":
        """Return `df` B-splines on df - degree intervals, unless the knots are given.

        The intervals have equal widths if `knots` is "uniform", and otherwise equal shares of the
        sample.
        """
        if not isinstance(knots, str):
            return cls(index, sample.low, sample.high, interior=knots, degree=degree)
        degree = min(degree, df - 1)
        intervals = df - degree
        fractions = np.arange(1, intervals) / intervals
        if knots == "uniform":
            places = sample.low + fractions * (sample.high - sample.low)
            return cls.through(index, sample, places, degree)
        return cls.through(index, sample, sample.quantiles(fractions), degree)

    @classmethod
    def through(cls, index: int, sample: Distribution, knots: Floats, degree: int) -> "Spline":
        """Return the splines on those knots that lie inside the sample's range. Ties are merged."""
        inside = np.unique(knots[(knots > sample.low) & (knots < sample.high)])
        return cls(index, sample.low, sample.high, interior=tuple(inside.tolist()), degree=degree)

    def describe(self, name: str) -> str:
        if self.interior:
            kind = DEGREES.get(self.degree, f"degree-{self.degree}")
            return f"{self.size} {kind} B-splines in {name}"
        return f"a polynomial of degree {self.degree} in {name}" if self.degree else "a constant"

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.interior) + self.degree + 1

    @property
    def width(self) -> int:
        return self.degree + 1

    @cached_property
    def knots(self) -> Floats:
        """Return all knots, with each end repeated degree + 1 times."""
        ends = self.width
        return np.array([self.low] * ends + list(self.interior) + [self.high] * ends)

    @cached_property
    def cuts(self) -> Floats:
        return np.array(self.interior, dtype=float)

    @property
    def constant_coef(self) -> Floats:
        return np.ones(self.size)

    @property
    def line_coef(self) -> Floats | None:
        """Return Greville's means of the knots."""
        if not self.degree:
            return None
        return np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, "valid")

    def shapes(self, sketch: Floats, count: int) -> Floats:
        """With r the share of the sample below each spline, they are r, r^2, cos(3 pi r), ...

        The first two cosines would be flat at the ends, where a line and a parabola differ most.
        """
        if count + 1 >= self.size:
            return np.eye(self.size)
        mass = basis_values(self, sketch).mean(axis=0)
        ranks = (np.cumsum(mass) - mass / 2)[:, None]
        orders = np.arange(count + 1)
        return np.asarray(np.where(orders <= 2, ranks**orders, np.cos(np.pi * ranks * orders)))

    def lines(self) -> Basis:
        return replace(self, interior=(), degree=min(self.degree, 1))

    def union(self, others: Sequence[Basis]) -> Basis:
        degree = max(other.width for other in others) - 1
        repeats: Counter[float] = Counter()
        for other in others:
            # Each repeat of a knot frees one more derivative to jump there. A spline of lower
            # degree jumps in a lower derivative, so its knots are repeated.
            times = 1 + degree - (other.width - 1)
            repeats |= Counter(dict.fromkeys(other.cuts.tolist(), times))  # keeps the larger count
        return replace(self, interior=tuple(sorted(repeats.elements())), degree=degree)

    def embedding(self, other: Basis) -> Floats:
        # Polynomials that agree at degree + 1 points are equal. Chebyshev's points, in each
        # interval, make the equations well conditioned.
        breaks = np.unique(self.knots.clip(self.low, self.high))
        fractions = (1 - np.cos(np.pi * (np.arange(self.width) + 0.5) / self.width)) / 2
        points = (breaks[:-1, None] + np.diff(breaks)[:, None] * fractions).ravel()
        values = basis_values(self, points)
        embedding = np.linalg.lstsq(values, basis_values(other, points), rcond=None)[0]
        return np.where(np.abs(embedding) < EMBEDDING_ROUNDING, 0.0, embedding)

    def local(self, z: Floats, first: Ints, order: int = 0) -> Floats:
        if order > self.degree:
            return np.zeros((self.width, len(z)))
        return self._de_boor([z] * self.degree, len(z), first, order)

    def _de_boor(self, points: list[Floats], count: int, first: Ints, order: int) -> Floats:
        """Raise the degree from 0, a step at a time, by de Boor's recursion.

        At the step to degree d, a function B with support [left, right] passes
        B (z - left) / (right - left) to the next function and keeps B (right - z) / (right - left).
        The last `order` steps differentiate, with d and -d in place of those two distances.
        `points` has the z of each step, `count` values long. They differ only in `_bernstein`.
        """
        degree = self.degree
        nearby_knots = [self.knots[first + k] for k in range(1, 2 * degree + 1)]
        values = np.zeros((self.width, count))
        values[0] = 1.0
        for step, z in enumerate(points, 1):
            differentiate = step > degree - order
            for k in reversed(range(step)):
                left = nearby_knots[degree - step + k]
                right = nearby_knots[degree + k]
                share = values[k] / (right - left)
                rising = step if differentiate else z - left
                falling = -step if differentiate else right - z
                values[k + 1] += share * rising
                np.multiply(share, falling, out=values[k])
        return values

    @cached_property
    def _bernstein(self) -> Floats:
        """Return the c_j of `in_runs`, as width x intervals x (degree + 1).

        c_j is binom(degree, j) times the result of de Boor's recursion when j of its steps use the
        interval's right end for z, and the others its left end.
        """
        intervals = len(self.interior) + 1
        first, power = np.divmod(np.arange(intervals * self.width), self.width)
        ends = [self.knots[first + self.degree + (power > step)] for step in range(self.degree)]
        with np.errstate(all="ignore"):  # a repeated knot has an empty interval
            coef = self._de_boor(ends, len(first), first, order=0) * binom(self.degree, power)
        return np.asarray(coef.reshape(self.width, intervals, self.width))

    def in_runs(self, z: Floats, first: Ints, edges: Ints) -> Floats:
        """Within an interval, a function is sum_j c_j t^j (1 - t)^(degree - j), for t from 0 to 1.

        This, Bernstein's form, takes few passes over z and keeps exact zeros at the ends.
        """
        if len(z) <= MIN_BERNSTEIN_ROWS:
            return super().in_runs(z, first, edges)

        lengths = np.diff(edges)
        left = self.knots[first + self.degree]
        right = self.knots[first + self.degree + 1]
        inverse_width = np.repeat(1 / (right - left), lengths)
        rising = (z - np.repeat(left, lengths)) * inverse_width  # t
        falling = (np.repeat(right, lengths) - z) * inverse_width  # 1 - t

        terms = np.empty((self.width, len(z)))
        terms[0] = 1.0
        for step in range(self.degree):
            np.multiply(terms[step], rising, out=terms[step + 1])
            terms[: step + 1] *= falling

        values = np.empty((self.width, len(z)))
        for interval, (start, stop) in zip(first, pairwise(edges), strict=True):
            run = slice(start, stop)
            np.matmul(self._bernstein[:, interval], terms[:, run], out=values[:, run])
        return values


@dataclass(frozen=True)
class PeriodicSpline(Spline):
    """B-splines around a circle from 0 to `high`, one for each of the knots in `interior`."""

    is_cyclic = True

    @classmethod
    def around(
        cls, index: int, sample: Distribution, df: int, degree: int, knots: Knots, period: float
    ) -> "PeriodicSpline":
        """Return `df` splines, unless the knots are given. Uniform ones start at 0."""
        places = np.array(knots) if not isinstance(knots, str) else np.arange(df) / df
        if isinstance(knots, str):
            places = places * period if knots == "uniform" else sample.quantiles(places)
        places = np.unique(places % period)
        return cls(index, 0.0, period, tuple(places.tolist()), min(degree, len(places) - 1))

    def describe(self, name: str) -> str:
        kind = DEGREES.get(self.degree, f"degree-{self.degree}")
        return f"{self.size} periodic {kind} B-splines in {name}, with period {self.high:g}"

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.interior)

    @cached_property
    def knots(self) -> Floats:
        """Return the knots, and as many of the cycles before and after as reach into this one."""
        three_cycles = np.add.outer([-self.high, 0.0, self.high], self.interior).ravel()
        return np.asarray(three_cycles[self.size - self.width : 2 * self.size + self.width])

    @property
    def centres(self) -> Floats:
        """Return where each spline peaks, as a share of the period."""
        middles = np.convolve(self.knots, np.ones(self.width + 1) / (self.width + 1), "valid")
        return np.asarray(middles[: self.size] / self.high)

    @property
    def line_coef(self) -> None:
        return None

    def lines(self) -> Basis:
        return Power(self.index, self.low, self.high, size=1)

    def shapes(self, sketch: Floats, count: int) -> Floats:
        """The shapes are the cosine and the sine of each harmonic."""
        if count + 1 >= self.size:
            return np.eye(self.size)
        angles = 2 * np.pi * np.outer(self.centres, np.arange(1, count // 2 + 1))
        return np.column_stack([np.ones(self.size), np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Power(Basis):
    """A power series with `size` terms, as Legendre polynomials on [low, high]."""

    index: int
    low: float
    high: float
    size: int

    max_df = MAX_POWER_DF

    @classmethod
    def build(cls, index: int, sample: Distribution, df: int, degree: int, knots: Knots) -> "Power":
        return cls(index, sample.low, sample.high, size=df)

    def describe(self, name: str) -> str:
        return f"a power series in {name} with {counted(self.size, 'term')}"

    @property
    def line_coef(self) -> Floats | None:
        """The second function runs from -1 to 1."""
        if self.size < 2:
            return None
        middle = (self.high + self.low) / 2
        return np.pad([middle, self.high - middle], (0, self.size - 2))

    def local(self, z: Floats, first: Ints, order: int = 0) -> Floats:
        stretch = 2 / (self.high - self.low)
        series = legendre.legder(np.eye(self.size), order, scl=stretch)
        powers = legendre.legvander((z - self.low) * stretch - 1, len(series) - 1)
        return np.asarray(series.T @ powers.T, dtype=float)


@dataclass(frozen=True)
class Levels(Basis):
    """Indicators of the codes 0, 1, ...; the first `skip` codes have none."""

    index: int
    size: int
    skip: int = 0

    low = -np.inf
    high = np.inf
    is_categorical = True

    def describe(self, name: str) -> str:
        return f"{self.size} levels of {name}"

    @property
    def constant_coef(self) -> Floats:
        return np.ones(self.size)

    def lines(self) -> Basis:
        return self

    @property
    def width(self) -> int:
        return 1

    @property
    def cuts(self) -> Floats:
        return np.arange(1, self.size + self.skip) - 0.5

    def locate(self, z: Floats) -> Ints:
        return np.maximum(z.astype(np.intp) - self.skip, 0)

    def local(self, z: Floats, first: Ints, order: int = 0) -> Floats:
        return (z >= self.skip).astype(float)[None, :]

    def in_runs(self, z: Floats, first: Ints, edges: Ints) -> Floats:
        return self.local(z, first)


BASES: dict[str, type[Basis]] = {"bspline": Spline, "power": Power}  # by their names in vc()

Bases = tuple[Basis, ...]
Ends = dict[int, tuple[Floats, Floats]]  # by index, the two ends of a range for each point


@dataclass(frozen=True)
class TermBlock:
    """One regressor times the tensor product of some bases.

    `column` is the regressor's position in the rows' `x`, or None for ones. A
    constant coefficient has no bases, except that a set of dummies is held as
    one `Levels` basis.
    """

    column: int | None
    bases: tuple[Basis, ...] = ()
    varying: bool = False

    @cached_property
    def size(self) -> int:
        return math.prod(basis.size for basis in self.bases)

    @property
    def flat(self) -> Floats:
        """Return the coefficients with which the basis sums to one."""
        return kronecker(basis.constant_coef for basis in self.bases).ravel()


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """Each effect's coefficients, by level, for the columns of [design, y]."""

    tables: tuple[Floats, ...]
    df: int  # that the effects spend


@dataclass(frozen=True)
class DesignLayout:
    """The columns of a design, part by part, less any `absorbed` effects."""

    parts: tuple[TermBlock, ...]
    absorbed: FixedEffects | None = field(default=None, compare=False)

    @classmethod
    def of_constants(cls, count: int) -> "DesignLayout":
        """Return the layout in which the first `count` columns of x have constant coefficients."""
        return cls(parts=tuple(TermBlock(column=k) for k in range(count)))

    @property
    def plain(self) -> "DesignLayout":
        """Return the columns as they are written."""
        return self if self.absorbed is None else DesignLayout(self.parts)

    @property
    def tables(self) -> tuple[Floats, ...]:
        """Return the tables of any absorbed effects."""
        return () if self.absorbed is None else self.absorbed.tables

    def columns_of(self, parts: Iterable[TermBlock]) -> Ints:
        """Return the positions of some parts' columns."""
        places = [np.arange(self.size)[self.slices[self.parts.index(part)]] for part in parts]
        return np.concatenate([np.empty(0, dtype=int), *places])

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Return each part's columns."""
        edges = accumulate((part.size for part in self.parts), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(edges))

    @cached_property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @cached_property
    def varying(self) -> Mask:
        """Mark the columns that belong to curves."""
        flags = np.array([part.varying for part in self.parts], dtype=bool)
        return np.repeat(flags, [part.size for part in self.parts])

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        """Return the distinct bases of all parts."""
        return tuple(dict.fromkeys(basis for part in self.parts for basis in part.bases))

    def by_part(self, values: Floats) -> tuple[float, ...]:
        """Sum a value for each column over each part."""
        return tuple(float(values[place].sum()) for place in self.slices)

    def with_bases(self, changes: dict[int, tuple[Basis, ...]]) -> "DesignLayout":
        """Return the layout with new bases for some varying parts."""
        parts = list(self.parts)
        for position, bases in changes.items():
            parts[position] = TermBlock(column=parts[position].column, bases=bases, varying=True)
        return DesignLayout(tuple(parts))


def tensor(first: Floats, second: Floats) -> Floats:
    """Multiply every row of `first` by every row of `second`."""
    product = first[:, None, :] * second[None, :, :]
    return product.reshape(len(first) * len(second), first.shape[1])


def kronecker(factors: Iterable[Floats]) -> Floats:
    """Return the Kronecker product of some matrices."""
    product: Floats = np.eye(1)
    for factor in factors:
        matrix = np.atleast_2d(factor)
        # For small matrices, np.kron takes five times as long.
        blocks = product[:, None, :, None] * matrix[:, None, :]
        product = blocks.reshape(len(product) * len(matrix), product.shape[1] * matrix.shape[1])
    return product


def basis_entries(
    bases: Sequence[Basis],
    z: Sequence[Floats],
    count: int,
    orders: dict[int, int] | None = None,
    linear: bool = False,
    ends: Ends | None = None,
) -> tuple[Ints, Floats]:
    """Return the columns and values of a tensor product's non-zeros at each z.

    Both are (the product of the bases' widths) x `count`, the number of points.
    `orders` asks for derivatives, by index. Beyond its range a basis is held at
    its end value, or with `linear` continued along its tangent. `ends` narrows that range.
    """
    orders = orders or {}
    ends = ends or {}
    indexes = [basis.index for basis in bases]
    # The derivative is zero in an index on which the basis does not depend.
    vanishes = any(order for k, order in orders.items() if k not in indexes)
    values: Floats = np.full((1, count), 0.0 if vanishes else 1.0)
    columns = np.zeros((1, count), dtype=np.intp)
    for basis in bases:
        k = basis.index
        first, local = _extended(basis, z[k], orders.get(k, 0), linear, ends.get(k))
        values = tensor(values, local)
        basis_columns = basis.functions(first).T
        columns = (columns[:, None] * basis.size + basis_columns).reshape(len(values), count)
    return columns, values


def basis_matrix(
    bases: Sequence[Basis],
    z: Sequence[Floats],
    count: int,
    orders: dict[int, int] | None = None,
    linear: bool = False,
    ends: Ends | None = None,
) -> sparse.csr_array:
    """Return `basis_entries` as a sparse matrix with a row for each z."""
    columns, values = basis_entries(bases, z, count, orders, linear, ends)
    return sparse_rows(columns, values, width=math.prod(basis.size for basis in bases))


def sparse_rows(columns: Ints, values: Floats, width: int) -> sparse.csr_array:
    """Return the n x `width` matrix whose rows have these entries, each given as entries x n."""
    entries, count = values.shape
    starts = np.arange(count + 1) * entries
    return sparse.csr_array((values.T.ravel(), columns.T.ravel(), starts), shape=(count, width))


def basis_values(basis: Basis, z: Floats) -> Floats:
    """Return one basis's functions at each z, as a dense matrix."""
    first, local = _extended(basis, z, order=0, linear=False, ends=None)
    values = np.zeros((len(z), basis.size))
    values[np.arange(len(z)), basis.functions(first).T] = local
    return values


def _extended(
    basis: Basis, z: Floats, order: int, linear: bool, ends: tuple[Floats, Floats] | None
) -> tuple[Ints, Floats]:
    """Return `locate` and `local`, continued beyond the range by a constant or a line."""
    inside = np.clip(z, *(ends or (basis.low, basis.high)))
    first = basis.locate(inside)
    values = basis.local(inside, first, order)
    degree_outside = 1 if linear else 0
    if order > degree_outside:
        values[:, z != inside] = 0.0
    elif linear and order == 0:
        values += (z - inside) * basis.local(inside, first, 1)
    return first, values
