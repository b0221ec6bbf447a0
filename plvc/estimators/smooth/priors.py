"""The rough part of each curve, and its family of Gaussian priors: equations (2) to (4).

A curve has p spline coefficients. Its level and its linear trend get no prior. The rough part is
what is left, and has q coordinates: p - 2 for a curve in one index, or p - 1 for a cycle, which has
no trend.

The priors are placed on the curves of centred and scaled regressors, so units and origins cannot
matter. Nothing here depends on the response, so one set of priors serves any number of fits.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg, special

from plvc._typing import Floats, Ints, Mask
from plvc.design.basis import (
    DesignLayout,
    PeriodicSpline,
    Spline,
    TermBlock,
    basis_values,
    kronecker,
)
from plvc.design.lstsq import RANK_TOLERANCE, independent_columns, merge, triangle
from plvc.design.problem import Problem
from plvc.design.quantiles import Distribution, is_outside_heap
from plvc.design.rows import Rows
from plvc.design.source import scan
from plvc.design.symmetric import eigh
from plvc.exceptions import PLVCError
from plvc.tuning import (
    BACKGROUND,
    BULK,
    EMPTY_MASS,
    FAINT,
    FEWEST_LENGTHS,
    FOURIER_WEIGHT,
    HARMONICS,
    LOCAL_WEIGHT,
    LONGEST_LENGTH,
    MOST_SPLINES_WITH_WINDOWS,
    SHORT_LENGTHS_FROM,
    SHORTEST_LENGTH,
    SLOW_SHAPES,
    STEEP_END,
    STEEP_WEIGHT,
    TREND_FENCE,
    WILD_FENCE,
    WINDOWS,
    broad_resolution,
    finest_resolution,
    per_index,
)

# These keep covariances of full rank: the first member's, and then each one's relative to that.
FIRST_JITTER = 1e-9
MEMBER_JITTER = 1e-5
LEAST_RANK = 1e-3  # keeps normal scores within about three of zero
MOMENT_STEP = 2**15  # rows at a time, so that the few regressors stay in cache


@dataclass(frozen=True)
class PriorFamily:
    """Some normal distributions of unit size for q coordinates, and the prior weight of each."""

    roots: Floats  # members x q x q: a member's covariance is root @ root'
    weights: Floats  # members
    shape: float = 1.0  # the kappa of (5). Below 1, the prior favours sizes near zero.

    @property
    def width(self) -> int:
        """Return q, the number of coordinates."""
        return int(self.roots.shape[1])

    @cached_property
    def widest(self) -> float:
        """Return a bound on the variance of any member, in any direction."""
        return float(np.sum(self.roots**2, axis=(1, 2)).max())


@dataclass(frozen=True)
class CurvePrior:
    """A curve's rough part, and its family of priors.

    On functions that are orthonormal over the sample, the rough part has the coefficients

        to_orthonormal_rough @ spline coefficients = first_root @ u,

    so u is standard normal under the family's first member. Covariances differ far less in u, so
    the family and the shapes below are given in it.
    """

    to_orthonormal_rough: Floats  # q x p
    to_curvature: Floats  # q x p: zero for the whole lines in z, as the above is for the trend
    first_root: Floats  # q x q, lower triangular: the L of (3)
    family: PriorFamily
    slow_shapes: Floats  # q x s: the first member's leading principal components, of unit length
    slow_shares: Floats  # s: their shares of the variance, which sum to 1
    tails: Floats  # q x t: what the trend lacks of the lines in z, if z has a far tail
    tested_shapes: Floats  # q x c: the rough parts of the shapes that P(const) tests
    broad_shapes: Floats  # q x b: the first few of those


@dataclass(frozen=True)
class Coordinates:
    """The rough parts of a layout's penalised curves, one after another: u = to_rough @ coef."""

    curves: tuple[CurvePrior, ...]  # one for each regressor, and each level of a categorical index
    parts: Ints  # m: the position in the layout of the curve that each entry of u belongs to
    to_rough: Floats  # m x K: the C of (3)
    to_orthonormal_rough: Floats  # m x K: gives each curve's L u, and is better conditioned
    to_curvature: Floats  # m x K: the same, unless an index has a far tail
    penalised: Mask  # K: the columns of the penalised curves
    repeated: Mask  # K: those whose regressor is a combination of the others'
    shift: Floats  # K x K: times coef, what centring the regressors adds to the intercept's curve

    @property
    def width(self) -> int:
        """Return m, the number of entries of u."""
        return len(self.to_rough)


@dataclass(frozen=True)
class _OrthonormalSpline:
    """A spline basis, recombined into functions that are orthonormal: 1, z, and then the rest."""

    to_orthonormal: Floats  # p x p: takes spline coefficients to those of the new functions
    lines: Floats  # p x 2: the new coefficients of 1 and z, which is not stopped at its far tail
    on_z: Floats  # p: where each spline acts, from 0 to 1, on the scale of the trend
    on_knots: Floats  # p: the same, on a scale on which the knots are evenly spaced
    mass: Floats  # p: each spline's share of the sample
    is_cyclic: bool = False  # then `lines` has only the 1, and places are shares of the period

    @property
    def size(self) -> int:
        return len(self.mass)

    @property
    def trend_size(self) -> int:
        return int(self.lines.shape[1])

    def distances(self, first: Floats, second: Floats | float) -> Floats:
        """Return the differences between places; around a cycle, the chords."""
        return np.sin(np.pi * (first - second)) / np.pi if self.is_cyclic else first - second

    @property
    def ranks(self) -> Floats:
        """Return where each spline acts, as the share of the sample that is below it."""
        return np.asarray(np.cumsum(self.mass) - self.mass / 2)

    def rough_covariance(self, covariance: Floats) -> Floats:
        """Take covariances of spline coefficients to those of their rough part, at unit size."""
        covariance = self.to_orthonormal @ covariance @ self.to_orthonormal.T
        covariance[..., : self.trend_size, :] = 0
        covariance[..., : self.trend_size] = 0
        return _unit_size(covariance)


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """Set one matrix for each curve along a diagonal. There may be no curves."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix[top:bottom, left:right] = block
    return matrix


def _unit_size(covariance: Floats) -> Floats:
    """Scale covariances so that a draw has an expected mean square of 1 over the sample."""
    traces = np.einsum("...ii", covariance)[..., None, None]
    return np.asarray(covariance / np.where(traces == 0, 1.0, traces))


def _from_0_to_1(places: Floats) -> Floats:
    return np.asarray((places - places[0]) / (places[-1] - places[0]))


def _greville(knots: Floats, degree: int) -> Floats:
    """Return the spline coefficients of the function z, scaled to run from 0 to 1."""
    if degree == 0:  # steps have no line, so take their midpoints
        places = np.convolve(knots - knots[0], np.ones(2), "valid")
    else:
        places = np.convolve(knots[1:-1] - knots[0], np.ones(degree), "valid")
    return _from_0_to_1(places)


def _line_up_to(fence: float, spline: Spline, sample: Distribution) -> Floats:
    """Return the spline coefficients of a line that stops at Tukey's fences, or the bulk's ends."""
    sketch = sample.sketch()
    low, high = np.quantile(sketch, BULK)
    lower, upper = np.quantile(sketch[is_outside_heap(sketch)], [0.25, 0.75])
    reach = fence * (upper - lower or high - low or np.inf)
    knots = np.clip(spline.knots, min(low, lower - reach), max(high, upper + reach))
    return _greville(knots, spline.degree)


def _orthonormalise(spline: Spline, sample: Distribution) -> _OrthonormalSpline:
    """Make a spline basis orthonormal over the sample, starting from 1 and z: equation (3)."""
    values = basis_values(spline, sample.sketch())
    gram = values.T @ values / len(values) + EMPTY_MASS * np.eye(spline.size) / spline.size
    gram /= gram.sum()
    upper = np.linalg.cholesky(gram).T

    if isinstance(spline, PeriodicSpline):
        level = np.ones((spline.size, 1))
        to_orthonormal = np.linalg.qr(upper @ level, mode="complete")[0].T @ upper
        on_knots = np.arange(spline.size) / spline.size
        return _OrthonormalSpline(
            to_orthonormal,
            to_orthonormal @ level,
            spline.centres,
            on_knots,
            gram.sum(axis=0),
            is_cyclic=True,
        )

    # Were the trend to follow z through its far tail, those few rows would be fitted exactly.
    on_z = _line_up_to(TREND_FENCE, spline, sample)
    trend = np.column_stack([np.ones(spline.size), on_z])
    rotation, _ = np.linalg.qr(upper @ trend, mode="complete")

    lines = np.column_stack([np.ones(spline.size), _line_up_to(WILD_FENCE, spline, sample)])
    knot_numbers = np.searchsorted(np.unique(spline.knots), spline.knots).astype(float)
    return _OrthonormalSpline(
        to_orthonormal=rotation.T @ upper,
        lines=rotation.T @ upper @ lines,
        on_z=on_z,
        on_knots=_greville(knot_numbers, spline.degree),
        mass=gram.sum(axis=0),
    )


def _second_order_kernel(places: Floats) -> Floats:
    """Return the covariance of a curve whose slope jumps at random at each inner place."""
    kinks = np.abs(places[:, None] - places[1:-1])
    return np.asarray(kinks @ kinks.T)


def _third_order_kernel(places: Floats) -> Floats:
    """Return the covariance of a random parabola whose curvature jumps between the places."""
    midpoints = (places[1:-2] + places[2:-1]) / 2
    distance = places[:, None] - midpoints
    jumps = distance * np.abs(distance)
    parabola = (places - 0.5) ** 2
    return np.asarray(jumps @ jumps.T / max(len(midpoints), 1) + np.outer(parabola, parabola))


def _periodic_kernel(places: Floats, order: int, most: int | None = None) -> Floats:
    """Return the covariance of a cycle whose derivative of this order is white noise.

    With `most`, it has only that many harmonics.
    """
    harmonics = np.arange(1, (most or len(places)) + 1)
    waves = np.exp(2j * np.pi * np.outer(places, harmonics)) / harmonics**order
    return np.asarray((waves @ waves.conj().T).real)


def _spline_kernel(basis: _OrthonormalSpline, places: Floats, order: int) -> Floats:
    """Return the rough covariance behind a penalty on the second derivative, or the third."""
    if basis.is_cyclic:
        return basis.rough_covariance(_periodic_kernel(places, order))
    kernel = _second_order_kernel if order == 2 else _third_order_kernel
    return basis.rough_covariance(kernel(places))


def _gaussian_kernel(basis: _OrthonormalSpline, places: Floats, length: float) -> Floats:
    return np.asarray(np.exp(-0.5 * (basis.distances(places[:, None], places) / length) ** 2))


def _local_kernels(basis: _OrthonormalSpline, width: float, count: int) -> Floats:
    """Return `count` covariances of a Gaussian process that fades away from one place each."""
    centres = np.linspace(0, 1, count, endpoint=not basis.is_cyclic)[:, None]
    envelopes = np.exp(-0.5 * (basis.distances(basis.on_knots, centres) / width) ** 2)
    fading = envelopes[:, :, None] * envelopes[:, None, :]
    return np.asarray(_gaussian_kernel(basis, basis.on_knots, width) * fading)


def _lengths(bases: Sequence[_OrthonormalSpline]) -> Floats:
    """Return the lengths of the Gaussian kernels, by halves down to what the splines resolve."""
    shortest = SHORTEST_LENGTH / len(bases) / max(basis.size for basis in bases)
    is_small = math.prod(basis.size for basis in bases) < SHORT_LENGTHS_FROM
    halvings = 0 if is_small else int(math.log2(LONGEST_LENGTH / shortest))
    return LONGEST_LENGTH / 2.0 ** np.arange(max(halvings + 1, FEWEST_LENGTHS))


def _curve_members(basis: _OrthonormalSpline) -> tuple[list[Floats], list[float]]:
    """Return the p x p covariances of a curve's five kinds of rough part, and their weights."""
    # If z is skewed, as wealth is, its normal scores are much like its logarithm.
    normal_scores = _from_0_to_1(special.ndtri(basis.ranks.clip(LEAST_RANK, 1 - LEAST_RANK)))
    other_scales = [] if basis.is_cyclic else [normal_scores]
    ends = () if basis.is_cyclic else (0, 1)

    second_order = [_spline_kernel(basis, places, 2) for places in (basis.on_z, *other_scales)]
    third_order = [_spline_kernel(basis, basis.on_z, 3)]

    lengths = _lengths([basis])
    kernels = [_gaussian_kernel(basis, basis.on_z, length) for length in lengths]
    for places in other_scales:
        kernels += [_gaussian_kernel(basis, places, length) for length in lengths[:FEWEST_LENGTHS]]
    stationary = list(basis.rough_covariance(np.array(kernels)))

    steep = [
        _spline_kernel(basis, np.arcsinh((basis.on_knots - end) / STEEP_END), 2) for end in ends
    ]

    background = BACKGROUND**2 * _spline_kernel(basis, basis.on_knots, 2)
    local = [
        window + background
        for width, count in WINDOWS
        if basis.size <= MOST_SPLINES_WITH_WINDOWS
        for window in basis.rough_covariance(_local_kernels(basis, width, count))
    ]

    kinds = [
        (second_order, 1.0),
        (third_order, 1.0),
        (stationary, 1.0),
        (steep, STEEP_WEIGHT),
        (local, LOCAL_WEIGHT),
    ]
    if basis.is_cyclic:  # seasons are often a few harmonics, or have edges, as a working day does
        series = [_periodic_kernel(basis.on_z, 1, most) for most in (*HARMONICS, None)]
        kinds.append(([basis.rough_covariance(each) for each in series], FOURIER_WEIGHT))
    members = []
    weights = []
    for kind, weight in kinds:
        members += kind
        weights += [weight / len(kind) for _ in kind]
    return members, weights


def _roles(basis: _OrthonormalSpline) -> dict[str, Floats]:
    """Return the covariance of all but the level, for each role of an index in a surface."""
    line = np.zeros((basis.size, basis.size))
    line[1 : basis.trend_size, 1 : basis.trend_size] = 1.0
    rough = _spline_kernel(basis, basis.on_z, 2)
    return {
        "curved": line + rough,
        "linear": line + FAINT**2 * rough,
        "idle": FAINT**2 * (line + rough),
    }


def _surface_members(bases: Sequence[_OrthonormalSpline]) -> list[Floats]:
    """Return the covariances of a surface's rough part.

    Each index is curved, nearly linear or nearly idle, with or without interactions. Or else the
    surface is a stationary Gaussian process, as on a map.
    """
    roles = [_roles(basis) for basis in bases]
    members = []
    for cast in product(roles[0], repeat=len(bases)):
        # To bound the family's size, all the indexes but one have the same role.
        agreeing = max(Counter(cast).values())
        if "curved" not in cast or agreeing < len(bases) - 1:
            continue
        for interaction in (1.0, FAINT):
            factors = []
            for covariances, role in zip(roles, cast, strict=True):
                factor = interaction * covariances[role]
                factor[0, 0] = 1.0  # the level, so that the other indexes can act alone
                factors.append(factor)
            members.append(kronecker(factors))
    for length in _lengths(bases):
        kernels = (
            basis.to_orthonormal
            @ _gaussian_kernel(basis, basis.on_z, length)
            @ basis.to_orthonormal.T
            for basis in bases
        )
        members.append(kronecker(kernels))
    return members


def _is_rough(bases: Sequence[_OrthonormalSpline]) -> Mask:
    """Mark the products of the bases' functions that are not linear in every index."""
    in_trend = [(np.arange(basis.size) < basis.trend_size).astype(float) for basis in bases]
    return np.asarray(kronecker(in_trend).ravel() == 0)


def _principal_components(covariance: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the leading eigenvalues and eigenvectors: `count`, and any that tie with the last."""
    values, vectors = eigh(covariance)
    leading = values >= 0.99 * values[-count:].min()
    return values[leading], vectors[:, leading]


def _curve_prior(problem: Problem, splines: Sequence[Spline]) -> CurvePrior | None:
    """Return the prior (4) of a curve or a surface, or None if its basis holds only a trend."""
    bases = [_orthonormalise(spline, problem.distributions[spline.index]) for spline in splines]
    is_rough = _is_rough(bases)
    if not is_rough.any():
        return None

    if len(bases) == 1:
        members, weights = _curve_members(bases[0])
    else:
        members = _surface_members(bases)
        weights = [1.0] * len(members)
    covariances = _unit_size(np.array(members).compress(is_rough, 1).compress(is_rough, 2))

    identity = np.eye(is_rough.sum())
    first = covariances[0] + FIRST_JITTER * identity
    try:
        first_root = np.linalg.cholesky(first)
        whiten = np.linalg.inv(first_root)
        roots = np.linalg.cholesky(whiten @ covariances @ whiten.T + MEMBER_JITTER * identity)
    except np.linalg.LinAlgError:
        # Most knots all but coincide on the scale of z, so the trend leaves little but rounding.
        names = " or ".join(problem.index_names[spline.index] for spline in splines)
        raise PLVCError(
            f"Some values of {names} lie so far from the rest that one curve cannot follow both. "
            "If they are codes for missing values, set them to NaN. Otherwise write the index as "
            "a logarithm or a rank, or give df."
        ) from None

    slow_variances, slow_shapes = _principal_components(first, SLOW_SHAPES * len(bases))

    def rough_shapes(resolution: int) -> Floats:
        count = per_index(resolution + 1, len(bases)) - 1
        shapes = kronecker(
            basis.to_orthonormal
            @ spline.shapes(problem.distributions[spline.index].sketch(), count)
            for basis, spline in zip(bases, splines, strict=True)
        )
        return np.asarray(whiten @ shapes[is_rough])

    to_orthonormal = kronecker(basis.to_orthonormal for basis in bases)
    lines = kronecker(basis.lines for basis in bases)
    tail_sizes = np.linalg.norm(lines[is_rough], axis=0)
    has_tail = tail_sizes > RANK_TOLERANCE
    to_curvature = to_orthonormal[is_rough]
    if has_tail.any():
        to_curvature = linalg.null_space(lines.T).T @ to_orthonormal
    return CurvePrior(
        to_orthonormal_rough=to_orthonormal[is_rough],
        to_curvature=to_curvature,
        first_root=first_root,
        family=PriorFamily(roots=roots, weights=np.array(weights)),
        slow_shapes=whiten @ slow_shapes,
        slow_shares=slow_variances / slow_variances.sum(),
        tails=whiten @ lines[np.ix_(is_rough, has_tail)] / tail_sizes[has_tail],
        broad_shapes=rough_shapes(broad_resolution(problem.nobs)),
        tested_shapes=rough_shapes(finest_resolution(problem.nobs)),
    )


def _moments(problem: Problem, parts: Sequence[TermBlock]) -> Floats:
    """Return the R of [1, each part's regressor], weighted, over the root of n."""

    def factor_of(rows: Rows) -> Floats:
        matrix = np.ones((1 + len(parts), len(rows)))
        for k, part in enumerate(parts, 1):
            if part.column is not None:
                matrix[k] = rows.x[part.column]
        if rows.weights is not None:
            matrix *= np.sqrt(rows.weights)
        return triangle(matrix.T)

    r_factor = scan(problem.observed, factor_of, merge, MOMENT_STEP)
    return np.asarray(r_factor / math.sqrt(problem.nobs))


def _standardise(moments: Floats, has_other_intercept: bool) -> tuple[Mask, Floats, Floats]:
    """Scale r regressors, and centre them if one is an intercept: equation (2).

    `moments` is the (1 + r) x (1 + r) factor of `_moments`. An intercept's curve that is not
    among the regressors, such as one that effects absorb, also makes their origins idle. Return

    - a mark, r, on the d regressors that are distinct;
    - the transform, d x r, that takes the curves as they were written to the standardised ones;
    - the shift, d x d, which has the regressors' means in the intercept's row.
    """
    regressors = moments[:, 1:]
    distinct = independent_columns(regressors, np.zeros(regressors.shape[1], dtype=bool))
    columns = regressors[:, distinct]
    lengths = np.linalg.norm(columns, axis=0)

    # A regressor that repeats others has its curve added to theirs.
    shares = np.linalg.lstsq(columns / lengths, regressors, rcond=None)[0] / lengths[:, None]

    means = columns[0] / moments[0, 0]
    deviations = np.linalg.norm(columns[1:], axis=0)
    is_intercept = deviations < RANK_TOLERANCE * lengths
    shift = np.zeros((len(lengths), len(lengths)))
    if is_intercept.any():
        shift[is_intercept] = np.where(is_intercept, 0.0, means / means[is_intercept])
    scales = lengths
    if is_intercept.any() or has_other_intercept:
        scales = np.where(is_intercept, lengths, deviations)

    transform = scales[:, None] * (shares + shift @ shares)
    return distinct, transform, shift


def _columns_by_level(part: TermBlock, place: slice) -> Ints:
    """Return a part's columns, in one row for each level of its categorical indexes."""
    grid = np.arange(place.start, place.stop).reshape([basis.size for basis in part.bases])
    categorical = [k for k, basis in enumerate(part.bases) if basis.is_categorical]
    grid = np.moveaxis(grid, categorical, range(len(categorical)))
    level_count = math.prod(grid.shape[: len(categorical)])
    return grid.reshape(level_count, -1)


def coordinates_of(problem: Problem, layout: DesignLayout, parts: Sequence[int]) -> Coordinates:
    """Return the coordinates (3) of the layout's `parts`, in one narrow pass for each basis."""
    curves = []
    owners = []
    to_orthonormal_rough = [np.zeros((0, layout.size))]
    to_curvature = [np.zeros((0, layout.size))]
    to_rough = [np.zeros((0, layout.size))]
    penalised = np.zeros(layout.size, dtype=bool)
    repeated = np.zeros(layout.size, dtype=bool)
    shift = np.zeros((layout.size, layout.size))

    # Regressors that share a basis are standardised together.
    for bases in dict.fromkeys(layout.parts[k].bases for k in parts):
        sharing = [k for k in parts if layout.parts[k].bases == bases]
        distinct, transform, means = _standardise(
            _moments(problem, [layout.parts[k] for k in sharing]),
            has_other_intercept=TermBlock(None, bases, varying=True) in layout.parts,
        )

        # regressors x levels x splines
        columns = np.array([_columns_by_level(layout.parts[k], layout.slices[k]) for k in sharing])
        penalised[columns] = True
        repeated[columns[~distinct]] = True
        distinct_parts = np.array(sharing)[distinct]
        distinct_columns = columns[distinct]
        for intercept, slope in np.argwhere(means):
            shift[distinct_columns[intercept], distinct_columns[slope]] = means[intercept, slope]

        prior = _curve_prior(problem, [basis for basis in bases if isinstance(basis, Spline)])
        if prior is None:
            continue
        for level in range(columns.shape[1]):
            for part, combination in zip(distinct_parts, transform, strict=True):
                place = columns[:, level].ravel()
                rows, curvature = np.zeros((2, prior.family.width, layout.size))
                rows[:, place] = kronecker([combination, prior.to_orthonormal_rough])
                curvature[:, place] = kronecker([combination, prior.to_curvature])
                curves.append(prior)
                owners += [part] * len(rows)
                to_orthonormal_rough.append(rows)
                to_curvature.append(curvature)
                to_rough.append(linalg.solve_triangular(prior.first_root, rows, lower=True))

    if repeated[penalised].all():
        raise PLVCError("Every varying regressor is zero in all rows. Check the terms of vc().")
    return Coordinates(
        curves=tuple(curves),
        parts=np.array(owners, dtype=np.intp),
        to_rough=np.vstack(to_rough),
        to_orthonormal_rough=np.vstack(to_orthonormal_rough),
        to_curvature=np.vstack(to_curvature),
        penalised=penalised,
        repeated=repeated,
        shift=shift,
    )
