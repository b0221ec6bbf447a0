"""Each cluster's block of a hat matrix, and its residuals adjusted for that block.

Let cluster g have the residuals u_g, and the block H_gg = F_g F_g' of a hat matrix. Then

    e_g = (I - F_g F_g')^-p u_g                                               (1)

are at the power p = 1 the residuals from the fit that leaves the cluster out, which the jackknife
uses. At p = 1/2 they are Bell and McCaffrey's CR2 residuals. If the cluster has more rows than F
has columns, it costs less to write F_g'F_g = V diag(h) V', which has the same eigenvalues h, and

    e_g = u_g + F_g b_g,    b_g = V diag(c) V' F_g' u_g,    c = ((1 - h)^-p - 1) / h.    (2)

Where h is 1, the cluster alone determines some coefficient, and is fitted exactly in that
direction. The fit without it says nothing there, so e_g is zero there, as u_g is.

A cluster may be too large to hold at full width. But b_g, and any sum of products over the cluster,
read its columns C only through C'C, which can be summed a piece at a time. So a square T with
T'T = C'C stands in for its rows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from plvc._typing import Floats, Ints
from plvc.covariance.scores import FULL_LEVERAGE
from plvc.design.blocks import dense_step
from plvc.design.rows import Rows, run_starts
from plvc.design.symmetric import eigh, square_root

BATCH_ROWS = 2**11  # rows that are solved together, which then stay in cache
SERIES_TOLERANCE = 1e-10  # as a share of the length of u
# These set only the speed.
MIN_SERIES_ROWS = 8  # with fewer, forming H costs less than a few terms
MAX_SERIES_TRACE = 0.1  # each term then gains a digit or more
LONG_ROWS = 4000  # a cluster with more fills its knot intervals, so its narrow blocks reduce well
MIN_CONDENSED_VALUES = 2**13  # a smaller cluster is not worth a factorisation of its own

Build = Callable[[Rows], tuple[Floats, Floats]]  # gives some rows of a matrix, and of u


@dataclass(frozen=True)
class Adjusted:
    """The e_g of G clusters, and the j directions in which one of them is fitted exactly."""

    resid: Floats  # G x m x 1
    coef: Floats | None  # the b_g, G x k x 1, if they were found
    exact: Floats  # j x m x 1, eigenvectors of H_gg
    owners: Ints  # j, the cluster of each


@dataclass(frozen=True)
class ClusterBlocks:
    """G clusters of m rows each, or one large cluster with the m rows of its T."""

    clusters: Ints  # G: their numbers among all the clusters
    members: Ints  # the positions of their rows, cluster by cluster
    matrix: Floats  # G x m x any; the F_g are its last columns
    factors: Floats  # G x m x k: the F_g
    resid: Floats  # G x m x 1: the u_g
    pieces: Callable[[], Iterator[tuple[Floats, Floats]]] | None = None  # builds a large cluster

    def adjusted_resid(self, power: float, full_leverage: float = FULL_LEVERAGE) -> Adjusted:
        """Return (1). An eigenvalue of at least `full_leverage` counts as 1."""
        factors = self.factors
        if power == 1 and self.pieces is None and factors.shape[1] >= MIN_SERIES_ROWS:
            flat = factors.reshape(len(factors), 1, -1)
            traces = flat @ flat.swapaxes(1, 2)
            if traces.max() < MAX_SERIES_TRACE:
                return self._by_series(traces)

        transposed = factors.swapaxes(1, 2)
        is_tall = factors.shape[1] > factors.shape[2]
        hats = transposed @ factors if is_tall else factors @ transposed
        right = transposed @ self.resid if is_tall else self.resid

        # At p = 1 both forms are linear systems, which cost less than eigenvectors. No eigenvalue
        # exceeds Frobenius's norm, so nearly all of those systems are known to be regular.
        is_regular = (power == 1) & (np.einsum("gij,gij->g", hats, hats) < full_leverage**2)
        systems = np.eye(hats.shape[1]) - hats[is_regular]
        solved = np.empty_like(right)
        solved[is_regular] = np.linalg.solve(systems, right[is_regular])

        others = np.flatnonzero(~is_regular)
        leverages, vectors = eigh(hats[others])
        is_exact = leverages >= full_leverage
        leverages = leverages.clip(1e-300, full_leverage)
        excess = np.expm1(-power * np.log1p(-leverages))  # (1 - h)^-p - 1, to full precision
        gains = np.where(is_exact, 0.0, excess / leverages if is_tall else excess + 1)
        solved[others] = vectors @ (gains[..., None] * (vectors.swapaxes(1, 2) @ right[others]))

        stack_places, columns = np.nonzero(is_exact)
        owners = others[stack_places]
        exact = vectors[stack_places, :, columns, None]
        if is_tall:
            return Adjusted(self.resid + factors @ solved, solved, factors[owners] @ exact, owners)
        return Adjusted(solved, None, exact, owners)

    def _by_series(self, traces: Floats) -> Adjusted:
        """Return e = u + H u + H^2 u + ..., Neumann's series, without forming H.

        No eigenvalue of H exceeds its trace t. So a term is at most t times as long as the one
        before, and all that follow a term add up to at most t / (1 - t) times its length.
        """
        allowed = SERIES_TOLERANCE * np.linalg.norm(self.resid)
        total = self.resid.copy()
        term = self.resid
        while np.linalg.norm(traces / (1 - traces) * term) > allowed:
            term = self.factors @ (self.factors.swapaxes(1, 2) @ term)
            total += term
        return Adjusted(total, coef=None, exact=total[:0], owners=np.zeros(0, dtype=np.intp))

    def condensed(self) -> "ClusterBlocks":
        """Return the T of tall clusters, for a reader who wants several sums of products."""
        _, height, width = self.matrix.shape
        if height < 3 * (width + 1) or height * width < MIN_CONDENSED_VALUES:
            return self
        clusters = zip(self.matrix, self.resid[..., 0], strict=True)
        roots = np.array([_condensed([cluster], width) for cluster in clusters])
        factors = roots[..., width - self.factors.shape[2] : width]
        return replace(self, matrix=roots[..., :width], factors=factors, resid=roots[..., width:])

    def by_row(self, adjusted: Adjusted) -> Floats:
        """Return the e_g of the `members`. A large cluster's take another pass, by (2)."""
        if self.pieces is None:
            return adjusted.resid.ravel()
        assert adjusted.coef is not None
        coef = adjusted.coef.ravel()
        first = self.matrix.shape[2] - len(coef)
        return np.concatenate([resid + matrix[:, first:] @ coef for matrix, resid in self.pieces()])


def largest_held(width: int) -> int:
    """Return the most rows of a cluster that is held whole. With fewer, T would save nothing."""
    return max(dense_step(width), width + 1)


def _condensed(pieces: Iterable[tuple[Floats, Floats]], width: int) -> Floats:
    """Return T, for C = [matrix, u]."""
    gram = np.zeros((width + 1, width + 1))
    for matrix, resid in pieces:
        gram[:-1, :-1] += matrix.T @ matrix
        gram[:-1, -1] += resid @ matrix
        gram[-1, -1] += resid @ resid
    gram[-1, :-1] = gram[:-1, -1]
    return square_root(gram)


def cluster_blocks(
    build: Build, rows: Rows, width: int, first_factor: int = 0, shorten: Build | None = None
) -> Iterator[ClusterBlocks]:
    """Yield every cluster once, for rows that are sorted by cluster.

    `build` gives a matrix of `width` columns. F is those from `first_factor` on. `shorten` gives
    fewer rows with the same cross-products. That is quicker, unless `by_row` is then called.
    """
    starts = run_starts(rows.groups[0])
    sizes = np.diff(starts, append=len(rows))
    step = largest_held(width)
    most_rows = step if shorten is None else min(step, LONG_ROWS)

    def stack(clusters: Ints, members: Ints, matrix: Floats, resid: Floats) -> ClusterBlocks:
        shape = (len(clusters), len(resid) // len(clusters))
        matrices = matrix.reshape(*shape, width)
        factors = matrices[..., first_factor:]
        return ClusterBlocks(clusters, members, matrices, factors, resid.reshape(*shape, 1))

    for cluster in np.flatnonzero(sizes > most_rows):
        run = slice(starts[cluster], starts[cluster] + sizes[cluster])
        chunks = rows.take(run).chunks(step)
        pieces = partial(map, build, chunks)
        root = _condensed(map(shorten or build, chunks), width)
        members = np.arange(run.start, run.stop)
        yield replace(stack(cluster[None], members, root[:, :-1], root[:, -1]), pieces=pieces)

    # Build the others in order of size, so that those of one size lie side by side.
    small = np.argsort(sizes, kind="stable")[: np.count_nonzero(sizes <= most_rows)]
    if not len(small):
        return
    sizes = sizes[small]
    edges = np.append(0, np.cumsum(sizes))
    members = np.repeat(starts[small] - edges[:-1], sizes) + np.arange(edges[-1])
    matrix, resid = build(replace(rows, groups=()).take(members))
    for first, stop in pairwise([*run_starts(sizes), len(sizes)]):
        count = max(BATCH_ROWS // int(sizes[first]), 1)
        for top in range(first, stop, count):
            bottom = min(top + count, stop)
            run = slice(edges[top], edges[bottom])
            yield stack(small[top:bottom], members[run], matrix[run], resid[run])


def adjusted_resid(stacks: Iterator[ClusterBlocks], count: int, power: float) -> Floats:
    """Return (1) for each of `count` rows, from all their `cluster_blocks`."""
    resid = np.empty(count)
    for stack in stacks:
        resid[stack.members] = stack.by_row(stack.adjusted_resid(power))
    return resid
