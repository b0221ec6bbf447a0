"""Local polynomial fits of varying coefficients, a tile of points at a time.

At a point z0, row i has the offset t_i = (z_i - z0) / h, and the local regressors r_i: its p
regressors x_i times each of the m monomials of t_i. For a local linear fit in one index,
r_i = (x_i, t_i x_i). With the kernel K and the rows' weights w_i, the local regression of any
column v solves

    G b = M,    G = sum_i w_i K(t_i) r_i r_i',    M = sum_i w_i K(t_i) r_i v_i.         (1)

G is the local gram and M the local moments. The first p entries of b are beta(z0). The smoother S
is the n x n matrix, never built, with (S v)_i = x_i' beta(z_i).

The sums in (1) run over nodes: places in z at which w x x' and w x v have been added up. With a
node for each row they are exact, and cost n^2 weights. With many rows, each is shared among the
nearest nodes of a fine grid, which is linear binning.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from plvc._typing import Floats, Ints, Mask
from plvc.design.lstsq import independent_columns, triangle
from plvc.design.rows import run_starts
from plvc.design.symmetric import is_positive_definite
from plvc.exceptions import PLVCError
from plvc.tuning import BINS, WIDENING

KERNELS = ("gaussian", "epanechnikov")
SUPPORT = {"gaussian": 8.5, "epanechnikov": 1.0}  # in bandwidths; beyond it K rounds to 0
DEVIATION = {"gaussian": 1.0, "epanechnikov": 5**-0.5}  # of the kernel as a density

# A window is too thin, and is widened, unless it holds more rows than G has columns, and G's least
# eigenvalue, at a unit diagonal, leaves a solution about six digits.
SINGULAR = 1e-10
HELD_WEIGHT = 1e-15  # a row with less kernel weight is lost in rounding, and is not held
MOST_WIDENINGS = 100  # enough to reach an outlier 1e17 bandwidths away
# Seen from a far outlier, all rows share one z, so no widening identifies the local slopes. Once
# the bandwidth is this many times the range of z, they get a ridge, small but above SINGULAR.
RIDGE_RANGES = 4
RIDGE = 1e-6
# Rows that lie many widths of the bulk of z away from it do not decide which local regressors are
# redundant: they would make the powers of z look alike.
BULK = (0.02, 0.98)
FAR_WIDTHS = 100

# In a kernel deviation, for more indexes than BINS lists: the nodes grow as a power of this.
FEWEST_BINS = 2
MOST_CELLS = 2**62  # that a 64-bit integer can number

# These set only the speed and the memory.
TILE = 2**17  # kernel weights held at once
TILE_POINTS = 512  # points in a tile, at most
LARGEST_SQUARE = 1e3  # of a Gaussian's offset: K is nil by then, and underflow is slow
STAND_INS = chebyshev.chebpts1(24)  # in bandwidths from a centre; they interpolate K to 1e-18
EVEN = 1e-3  # the least share of a tile's largest diagonal entry of G that may be interpolated

Powers = tuple[int, ...]  # a monomial's exponent for each index
Offsets = list[Floats]  # t, as an array for each index


@dataclass(frozen=True)
class KernelWindow:
    """A product kernel, its bandwidth for each index, and the local degree."""

    kernel: str
    bandwidth: tuple[float, ...]
    degree: int

    @property
    def powers(self) -> list[Powers]:
        """List the monomials of the local polynomial, lowest total degree first."""
        every = product(range(self.degree + 1), repeat=len(self.bandwidth))
        return sorted((powers for powers in every if sum(powers) <= self.degree), key=sum)

    @property
    def deviations(self) -> Floats:
        """Return the kernel's standard deviation along each index, in that index's units."""
        return np.asarray(np.array(self.bandwidth) * DEVIATION[self.kernel])

    @property
    def has_kinks(self) -> bool:
        """Say whether K, and so every fitted curve, has jumps in its slope."""
        return self.kernel != "gaussian"

    def weights(self, offsets: Offsets) -> Floats:
        """Return K at offsets in bandwidths, scaled so that K(0) is 1."""
        if self.kernel == "gaussian":
            exponent = np.asarray(reduce(np.add, map(np.square, offsets)))
            np.minimum(exponent, LARGEST_SQUARE, out=exponent)
            exponent *= -0.5
            return np.asarray(np.exp(exponent, out=exponent))
        return np.asarray(np.prod([np.maximum(1 - t * t, 0) for t in offsets], axis=0))

    def regressors(self, x: Floats, offsets: Offsets) -> Floats:
        """Return r, with m p entries on its last axis where x has p. Offsets lack that axis."""
        offsets = [t[..., None] for t in offsets]
        return np.concatenate([_times_power(x, offsets, powers) for powers in self.powers], axis=-1)


def _times_power(values: Floats, offsets: Offsets, powers: Powers) -> Floats:
    """Multiply by a monomial of the offsets."""
    for offset, power in zip(offsets, powers, strict=True):
        for _ in range(power):
            values = values * offset
    return values


def _crowds(z: Floats, is_eligible: Mask, width: float) -> Iterator[Ints]:
    """Yield sets of eligible points, in order of z, that are many and lie within `width`."""
    order = np.flatnonzero(is_eligible)[np.argsort(z[is_eligible])]
    ordered = z[order]
    starts = run_starts(np.floor((ordered - ordered[:1]) / width))
    sizes = np.diff(starts, append=len(order))
    is_crowd = sizes > 2 * len(STAND_INS)
    for start, size in zip(starts[is_crowd], sizes[is_crowd], strict=True):
        yield order[start : start + size]


def _from_stand_ins(places: Floats) -> Floats:
    """Return the weights, places x STAND_INS, of the polynomial through values at the latter."""
    degree = len(STAND_INS) - 1
    at_stand_ins = chebyshev.chebvander(STAND_INS, degree)  # its columns are orthogonal
    return np.asarray(
        chebyshev.chebvander(places, degree) @ (at_stand_ins / np.sum(at_stand_ins**2, axis=0)).T
    )


def is_regular(grams: Floats, least: float) -> Mask:
    """Mark the matrices whose eigenvalues all exceed `least`."""
    if is_positive_definite(grams, least):  # as they mostly are
        return np.ones(len(grams), dtype=bool)
    return np.asarray(np.linalg.eigvalsh(grams)[:, 0] > least)


def root_diagonals(grams: Floats) -> Floats:
    """Return the roots of each matrix's diagonal, kept above zero so that they can divide."""
    return np.asarray(np.sqrt(np.maximum(np.einsum("pii->pi", grams), 1e-300)))


def exact_nodes(z: Floats) -> tuple[Floats, sparse.csr_array]:
    """Put a node at each row of z. Return the `nodes` and `shares` of a `LocalRegression`."""
    nobs = len(z)
    order = np.argsort(z[:, 0], kind="stable")
    node_of_row = np.argsort(order)
    shares = sparse.csr_array((np.ones(nobs), node_of_row, np.arange(nobs + 1)), shape=(nobs, nobs))
    return z[order], shares


def binned_nodes(z: Floats, deviations: Floats) -> tuple[Floats, sparse.csr_array]:
    """Share each row linearly among the corners of its cell in a fine grid.

    `deviations` has the kernel's standard deviation along each index. Where a grid would save
    nothing, the nodes are exact.
    """
    nobs, dimensions = z.shape

    # 1. Lay a grid over the range of z.
    low = z.min(axis=0)
    span = np.ptp(z, axis=0)
    widest_cell = deviations / BINS.get(dimensions, FEWEST_BINS)
    cells = np.ceil(span / widest_cell)  # along each index
    if np.prod(cells + 2) > MOST_CELLS:
        return exact_nodes(z)
    grid_shape = tuple(cells.astype(np.int64) + 1)

    # 2. Find the lowest corner of each row's cell, and how far into the cell the row lies.
    position = (z - low) * (cells / span)
    lowest_corner = np.minimum(position.astype(np.int64), cells.astype(np.int64) - 1)
    fraction = position - lowest_corner

    # 3. Number the grid's points. The corners of the occupied cells become the nodes.
    corners = np.array(list(product((0, 1), repeat=dimensions)))  # from a cell's lowest
    cell_numbers = np.ravel_multi_index(tuple(lowest_corner.T), grid_shape)
    occupied, cell_of_row = np.unique(cell_numbers, return_inverse=True)
    corner_numbers = occupied[:, None] + np.ravel_multi_index(tuple(corners.T), grid_shape)
    node_numbers = np.unique(corner_numbers)
    if len(node_numbers) >= nobs:
        return exact_nodes(z)
    places = low + np.column_stack(np.unravel_index(node_numbers, grid_shape)) * (span / cells)

    # 4. A row's share in a corner is the product, over the indexes, of its nearness to it.
    shares = np.column_stack(
        [np.where(corner, fraction, 1 - fraction).prod(axis=1) for corner in corners]
    )
    nodes_of_row = np.searchsorted(node_numbers, corner_numbers)[cell_of_row]
    row_starts = np.arange(nobs + 1) * len(corners)
    matrix = sparse.csr_array(
        (shares.ravel(), nodes_of_row.ravel(), row_starts), shape=(nobs, len(node_numbers))
    )
    return places, matrix


@dataclass(frozen=True)
class LocalFits:
    """The part of the local regressions at some points that is the same for every column v."""

    points: Floats  # points x indexes
    widening: Floats  # the factor by which each point's window had to be widened
    solver: Floats  # the first p rows of G^-1, which turn M into beta: points x p x m x p


@dataclass(frozen=True)
class LocalRegression:
    """Kernel smoothing on regressors `x` that are orthonormal over the sample."""

    window: KernelWindow
    x: Floats  # n x p
    z: Floats  # n x indexes
    weights: Floats
    nodes: Floats  # nodes x indexes, sorted on the first index
    shares: sparse.csr_array  # n x nodes; each row adds up to one

    @property
    def is_binned(self) -> bool:
        return len(self.nodes) < len(self.z)

    @cached_property
    def active(self) -> Mask:
        """Mark the local regressors, of m p, that are not redundant.

        With x = (1, z), for example, the local slope of the first repeats the second.
        """
        low, high = np.quantile(self.z, BULK, axis=0)
        is_near = (np.abs(self.z - low) <= FAR_WIDTHS * (high - low)) | (low == high)
        near = is_near.all(axis=1)
        z = self.z[near]
        standardised = (z - z.mean(axis=0)) / z.std(axis=0)
        design = self.window.regressors(self.x[near], list(standardised.T))
        return independent_columns(triangle(design), np.zeros(design.shape[1], dtype=bool))

    def prepare(self, points: Floats, widen: bool = True) -> LocalFits:
        """Invert G at each point, widening the windows that are too thin until it can be done.

        Without `widen`, such points are only marked, by a `widening` above 1, and get beta = 0.
        """
        regressors = self.x.shape[1]
        active = np.flatnonzero(self.active)
        is_slope = active >= regressors
        ridge_bandwidth = RIDGE_RANGES * np.ptp(self.nodes, axis=0)

        solver = np.zeros((len(points), regressors, len(self.active)))
        widening = np.ones(len(points))
        unsolved = np.arange(len(points))
        for _ in range(MOST_WIDENINGS):
            # 1. Form G, and scale it to a unit diagonal.
            grams, rows_held = self._grams(points[unsolved], widening[unsolved])
            scale = root_diagonals(grams)
            grams /= scale[:, :, None] * scale[:, None, :]

            # 2. Add the ridge where widening can do no more.
            bandwidths = widening[unsolved, None] * self.window.bandwidth
            needs_ridge = (bandwidths > ridge_bandwidth).all(axis=1) & (widening[unsolved] > 1)
            grams[needs_ridge] += RIDGE * np.diag(is_slope)

            # 3. Invert where possible. The half allows for rounding in a count of binned rows.
            has_rows = rows_held > len(active) + 0.5
            solvable = has_rows & is_regular(grams, SINGULAR)
            inverse = np.linalg.inv(grams[solvable])[:, :regressors]
            inverse /= scale[solvable, :regressors, None] * scale[solvable, None, :]
            solver[np.ix_(unsolved[solvable], range(regressors), active)] = inverse

            # 4. Widen the other windows.
            unsolved = unsolved[~solvable]
            widening[unsolved] *= WIDENING
            if not len(unsolved) or not widen:
                return LocalFits(
                    points=points,
                    widening=widening,
                    solver=solver.reshape(len(points), regressors, -1, regressors),
                )
        raise PLVCError(
            f"Too few rows: no window can identify a local fit with {len(active)} "
            "parameters. Use degree=0 or fewer varying terms, or supply more rows."
        )

    def coefficients(self, fits: LocalFits, values: Floats) -> Floats:
        """Return beta for each column of `values`, which is n x c, as points x p x c."""
        regressors = self.x.shape[1]
        solver = fits.solver.reshape(len(fits.points), regressors, len(self.active))
        beta = np.empty((len(fits.points), regressors, values.shape[1]))
        for tile, moments in self._moments(fits.points, fits.widening, values):
            beta[tile] = solver[tile] @ moments
        return beta

    def residuals(self, fits: LocalFits, values: Floats) -> Floats:
        """Return (I - S) values. `fits` are at the nodes, and each row takes its shares of them."""
        beta = self.coefficients(fits, values)
        return np.asarray(values - self._spread(self.x) @ beta.reshape(-1, values.shape[1]))

    def leverage(self, fits: LocalFits) -> Floats:
        """Return the diagonal of S, from `fits` at the nodes.

        At its z, a row has t = 0 and K = 1. So S_ii = w_i x_i' B x_i, with B the leading p x p
        block of G^-1.
        """
        quadratic_form = np.zeros(len(self.x))
        for j, regressor in enumerate(self.x.T):
            block_row = self.shares @ fits.solver[:, j, 0]
            quadratic_form += regressor * np.einsum("ij,ij->i", block_row, self.x)
        return quadratic_form * self.weights

    def influence(self, fits: LocalFits, rows: Ints | slice) -> Floats:
        """Return each row's weight in beta, the first p of G^-1 w K(t) r: rows x p x points."""
        regressors = self.x.shape[1]
        z = self.z[rows]
        weighted_x = self.x[rows] * self.weights[rows, None]
        offsets = [
            (z[:, k, None] - fits.points[:, k]) / (h * fits.widening)
            for k, h in enumerate(self.window.bandwidth)
        ]
        kernel = self.window.weights(offsets)
        influence = np.zeros((len(z), regressors, len(fits.points)))
        term = np.empty_like(influence)  # reused, since allocating costs as much as filling it
        for k, powers in enumerate(self.window.powers):
            solver = fits.solver[:, :, k].transpose(2, 1, 0).reshape(regressors, -1)
            np.matmul(weighted_x, solver, out=term.reshape(len(z), solver.shape[1]))
            term *= _times_power(kernel, offsets, powers)[:, None]
            influence += term
        return influence

    def normal_equations(self, values: Floats) -> Floats:
        """Return [G, M] at each node: nodes x a x (a + c), for a active local regressors."""
        unwidened = np.ones(len(self.nodes))
        grams, _ = self._grams(self.nodes, unwidened)

        moments = np.empty((*grams.shape[:2], values.shape[1]))
        for tile, of_tile in self._moments(self.nodes, unwidened, values):
            moments[tile] = of_tile[:, self.active]
        return np.concatenate([grams, moments], axis=2)

    def _moments(
        self, points: Floats, widening: Floats, values: Floats
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield a tile's points, and their M: tile x (m p) x c."""
        node_sums = self._node_sums(values)
        for tile, run, offsets, interpolation in self._interpolated_tiles(points, widening):
            kernel = self.window.weights(offsets)
            by_monomial = (_times_power(kernel, offsets, each) for each in self.window.powers)
            moments = np.hstack([weights @ node_sums[run] for weights in by_monomial])
            if interpolation is not None:
                moments = interpolation @ moments
            yield tile, moments.reshape(len(tile), -1, values.shape[1])
            del kernel  # so that the next tile reuses its memory

    def _interpolated_tiles(
        self, points: Floats, widening: Floats
    ) -> Iterator[tuple[Ints, slice, Offsets, Floats | None]]:
        """Yield `_tiles`, each with any matrix that takes its sums from stand-ins to its points.

        Under a Gaussian kernel G and M are so smooth that, within a bandwidth of some centre, their
        values at a few Chebyshev points give all others to rounding.
        """
        is_left = np.ones(len(points), dtype=bool)
        if self.window.kernel == "gaussian" and points.shape[1] == 1:
            (bandwidth,) = self.window.bandwidth
            nodes = self.nodes[:, 0]
            for tile in _crowds(points[:, 0], widening == 1, 2 * bandwidth):
                is_left[tile] = False
                z = points[tile, 0]
                reach = SUPPORT["gaussian"] * bandwidth
                run = slice(*np.searchsorted(nodes, [z[0] - reach, z[-1] + reach]))
                offsets = (nodes[run] - z[0]) / bandwidth - 1 - STAND_INS[:, None]
                yield tile, run, [offsets], _from_stand_ins((z - z[0]) / bandwidth - 1)

        left = np.flatnonzero(is_left)
        for tile, run, of_points in self._tiles(points[left], widening[left]):
            yield left[tile], run, of_points, None

    def _grams(self, points: Floats, widening: Floats) -> tuple[Floats, Floats]:
        """Return G for the active local regressors at each point, and the rows its window holds.

        Where G is interpolated, that count is the least at any stand-in.
        """
        size = np.count_nonzero(self.active)
        grams = np.empty((len(points), size, size))
        rows_held = np.empty(len(points))
        in_doubt = np.zeros(len(points), dtype=bool)
        for tile, run, offsets, interpolation in self._interpolated_tiles(points, widening):
            of_tile, held = self._grams_at(run, offsets)
            if interpolation is not None:
                of_tile = np.tensordot(interpolation, of_tile, axes=1)
                held = held.min()
                # Rounding is in proportion to the largest entry, and a thin window needs digits.
                diagonals = np.einsum("pii->pi", of_tile)
                in_doubt[tile] = held < 2 * size or diagonals.min() < EVEN * diagonals.max()
            grams[tile], rows_held[tile] = of_tile, held

        again = np.flatnonzero(in_doubt)
        for tile, run, offsets in self._tiles(points[again], widening[again]):
            grams[again[tile]], rows_held[again[tile]] = self._grams_at(run, offsets)
        return grams, rows_held

    def _grams_at(self, run: slice, offsets: Offsets) -> tuple[Floats, Any]:
        """Return the `_grams` of one tile, without interpolation."""
        kernel = self.window.weights(offsets)
        regressors = self.x.shape[1]
        all_powers = self.window.powers
        monomial_count = len(all_powers)
        grams = np.empty((len(kernel), monomial_count, regressors, monomial_count, regressors))
        # G's block for two monomials depends only on their product, so blocks repeat.
        blocks: dict[Powers, Floats] = {}
        for (i, left), (j, right) in product(enumerate(all_powers), repeat=2):
            powers = tuple(a + b for a, b in zip(left, right, strict=True))
            if powers not in blocks:
                block = _times_power(kernel, offsets, powers) @ self._node_squares[run]
                blocks[powers] = block.reshape(-1, regressors, regressors)
            grams[:, i, :, j, :] = blocks[powers]
        size = monomial_count * regressors
        active_grams = grams.reshape(-1, size, size)[:, self.active][:, :, self.active]
        return active_grams, (kernel > HELD_WEIGHT) @ self._node_counts[run]

    def _node_sums(self, values: Floats) -> Floats:
        """Add up w x v' at each node, for c columns v: nodes x (p c)."""
        sums = self._spread(self.x * self.weights[:, None]).T @ values
        return np.asarray(sums.reshape(len(self.nodes), -1))

    def _spread(self, x: Floats) -> sparse.csr_array:
        """Return each row's shares, of which all have equally many, times x: n x (nodes p)."""
        nobs, regressors = x.shape
        entries = self.shares.data.reshape(nobs, -1, 1) * x[:, None]
        columns = self.shares.indices[:, None] * np.intp(regressors) + np.arange(regressors)
        row_starts = np.arange(nobs + 1) * entries[0].size
        shape = (nobs, len(self.nodes) * regressors)
        return sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), shape=shape)

    @cached_property
    def _node_squares(self) -> Floats:
        return self._node_sums(self.x)

    @cached_property
    def _node_counts(self) -> Floats:
        return np.asarray(self.shares.T @ np.ones(len(self.x)))

    def _tiles(self, points: Floats, widening: Floats) -> Iterator[tuple[Ints, slice, Offsets]]:
        """Cover the points with tiles of about TILE kernel weights.

        Yield each tile's points, the run of nodes within their reach, and t as points x nodes.
        """
        bandwidth = np.array(self.window.bandwidth)

        # Nodes are sorted on the first index, so those that a point can reach form a run.
        reach = SUPPORT[self.window.kernel] * bandwidth[0] * widening
        starts = np.searchsorted(self.nodes[:, 0], points[:, 0] - reach)
        stops = np.searchsorted(self.nodes[:, 0], points[:, 0] + reach, side="right")

        # Neighbouring points with equally wide windows reach much the same run.
        waiting = np.lexsort((points[:, 0], widening))
        while len(waiting):
            ahead = waiting[:TILE_POINTS]
            node_counts = np.maximum.accumulate(stops[ahead]) - np.minimum.accumulate(starts[ahead])
            tile_sizes = node_counts * np.arange(1, len(ahead) + 1)  # with 1, 2, ... points
            tile = ahead[: max(np.count_nonzero(tile_sizes <= TILE), 1)]
            waiting = waiting[len(tile) :]

            run = slice(starts[tile].min(), stops[tile].max())
            offsets = [
                (self.nodes[run, k] - points[tile, k, None]) / (h * widening[tile, None])
                for k, h in enumerate(bandwidth)
            ]
            yield tile, run, offsets
