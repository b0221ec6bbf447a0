"""The default test: a studentised score statistic at several resolutions, with wild draws.

R is an orthonormal basis of what the alternative adds to the null, in order from coarse shapes to
fine ones, and u is the null's residuals. The total score s = R'u is the sum of independent units'
scores a_g, and has the variance V: see `covariance/units.py`. A resolution takes the first k
entries of s, and gives two statistics:

    T = s' V^-1 s,    and    T = s's.                                        (1)

The first listens to the quiet rows as much as to the noisy ones. The second is the reduction in
RSS, and keeps its power where the clusters are too few to estimate V. Each T is put on one scale by
Wilson and Hilferty's cube root, which is nearly standard normal:

    z = [(T / m)^(1/3) - 1 + v / 9] / sqrt(v / 9),                           (2)

where T has the mean m and the variance v m^2. The statistic is a smooth maximum of them all,

    log(mean of exp(c z)) / c,                                               (3)

which one loud resolution can raise, and so can several that agree.

A draw is s* = sum_g v_g a_g, and nothing is fitted again: Kline and Santos (2012), "A score based
approach to wild bootstrap inference". Signs v_g leave V as it is, so each draw is studentised too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from plvc._typing import Floats
from plvc.covariance.influence import HatMatrix, Influence, RegressionScores
from plvc.covariance.small_sample import scale_df
from plvc.covariance.units import UnitScores
from plvc.covariance.wald import resolutions, shapes
from plvc.design.estimability import NullSpace
from plvc.design.lstsq import unexplained
from plvc.design.symmetric import eigh
from plvc.estimators.smooth.priors import block_diagonal
from plvc.exceptions import PLVCError, counted
from plvc.spectest import RELATIVE_REDUCTION
from plvc.spectests.bases import NEW_SHARE, FittedPair
from plvc.spectests.multipliers import Multipliers, Plan, Statistic, other_signs
from plvc.spectests.paper import relative_rss_reduction

BATCH = 1024  # draws at a time
UNITS_PER_SHAPE = 25  # with fewer, the noise in V^-1 costs more power than studentising gains
SHARPNESS = 2.0  # the c of (3): the log of a likelihood ratio rises about so fast where z rejects
ROUNDING = 1e-9  # a share of a length that counts as none


@dataclass(frozen=True)
class Resolution:
    """The first `size` columns of R."""

    size: int
    name: str


def _name(count: int | None) -> str:
    if count is None:
        return "the whole basis"
    return {0: "constant terms or levels", 1: "a trend"}.get(count, f"up to {count} half-waves")


def _candidates(
    pair: FittedPair, sketches: Mapping[int, Floats]
) -> Iterator[tuple[int | None, Floats, Floats]]:
    """Yield each resolution, what the null leaves of its shapes, and their rounding errors.

    The errors are judged before anything cancels, as a level does that the effects absorb.
    """
    design = pair.r_factor[:, :-1]
    parts = pair.alternative_layout.parts
    regressors = design @ pair.first_stage[:, pair.layout.columns_of(parts)]
    # The tested root is orthogonal to the null too, but to fewer digits if columns are collinear.
    of_null = design @ pair.first_stage[:, pair.layout.columns_of(pair.null_layout.parts)]
    _, regressors = unexplained(of_null, regressors)
    lengths = np.linalg.norm(design[:, pair.layout.columns_of(parts)], axis=0)
    for count in (0, *resolutions(parts)):
        coef = block_diagonal([shapes(part, sketches, count) for part in parts])
        yield count, regressors @ coef, ROUNDING * lengths @ np.abs(coef)


def ordered_root(
    pair: FittedPair, sketches: Mapping[int, Floats]
) -> tuple[Floats, list[Resolution]]:
    """Return the root of R, and the resolutions that each add something to the one before."""
    design = pair.r_factor[:, :-1]
    remaining = pair.tested_root
    ordered = remaining[:, :0]
    found = []
    for count, columns, rounding in _candidates(pair, sketches):
        if count is None:
            rotation, new = np.eye(remaining.shape[1]), remaining.shape[1]
        else:
            # A shape counts by what the null leaves of it, so that the origin of x plays no part.
            lengths = np.linalg.norm((design @ pair.tested_root).T @ columns, axis=0)
            is_tested = lengths > rounding
            left = (design @ remaining).T @ columns[:, is_tested] / lengths[is_tested]
            rotation, shares, _ = np.linalg.svd(left)
            new = np.count_nonzero(shares > NEW_SHARE)
        if new:
            added, remaining = np.hsplit(remaining @ rotation, [new])
            ordered = np.hstack([ordered, added])
            found.append(Resolution(size=ordered.shape[1], name=_name(count)))
        if not remaining.size:
            break
    return ordered, found


def tested_influence(pair: FittedPair, root: Floats) -> Influence:
    """Return the influence of R at the null, with the null's residuals and hat matrix."""
    null = pair.null
    scores = RegressionScores(layout=pair.layout, coef=null.coef)
    hat = HatMatrix(form="factored", root=root, projection_root=null.root, trace=null.rank)
    return Influence(
        layout=pair.layout.plain,
        coef=null.coef,
        null=NullSpace.empty(pair.layout),
        bread=root,
        scores=scores,
        hat=replace(hat, absorbed_share=pair.problem.absorbed_df / pair.problem.nobs),
        variance=pair.null_rss / pair.problem.nobs,
    )


def _standardised(squares: Floats, variances: Floats) -> Floats:
    """Return (2) for T, the sums of squares of independent normals with these `variances`."""
    mean = variances.sum()
    spread = 2 * np.sum(variances**2) / mean**2 / 9
    return np.asarray((np.cbrt(squares / mean) - 1 + spread) / np.sqrt(spread))


def _z_scores(
    totals: Floats, units: UnitScores, tested: list[Resolution]
) -> Iterator[tuple[Resolution, Floats]]:
    """Yield the z of each statistic (1) at each resolution, for each row s of `totals`."""
    for resolution in tested:
        size = resolution.size
        variances, axes = eigh(units.variance[:size, :size])
        is_real = variances > ROUNDING * np.trace(units.variance) / len(units.variance)
        if not is_real.any():
            continue
        variances = variances[is_real]
        squares = (totals[:, :size] @ axes[:, is_real]) ** 2
        yield resolution, _standardised(squares.sum(axis=1), variances)
        if 1 < size <= len(units.codes) / UNITS_PER_SHAPE:
            yield resolution, _standardised(squares @ (1 / variances), np.ones(len(variances)))


@dataclass(frozen=True)
class _WildScores:
    """The units' scores, and the multipliers by which each draw adds them up."""

    pair: FittedPair
    plan: Plan
    units: UnitScores
    scale_df: float  # of an autoregression or a survey's contrasts: V is noisy, as in a t test

    @classmethod
    def of(cls, pair: FittedPair, root: Floats, coarsest: int, plan: Plan) -> "_WildScores":
        """Read the rows. The first `coarsest` columns of R suffer most from persistence."""
        influence = tested_influence(pair, root)
        units = plan.cov_type.unit_scores(pair.problem, influence)
        if len(units.codes) < 2:
            raise PLVCError(
                "The bootstrap needs at least two independent units, but these "
                f"{plan.cov_type.group}s give one. Cluster on a finer variable."
            )
        directions = [np.eye(root.shape[1], coarsest)]
        (df,) = scale_df(pair.problem, influence, plan.cov_type, directions)
        units = replace(units, scores=units.recoloured())
        return cls(pair=pair, plan=plan, units=units, scale_df=min(df, units.variance_df))

    @property
    def multipliers(self) -> Multipliers:
        return self.plan.multipliers(usual="rademacher")

    @property
    def patterns(self) -> int | None:
        """Return the number of `other_signs`, if they are few enough to be drawn once each."""
        count = 2 ** (len(self.units.codes) - 1) - 1
        are_signs = self.multipliers.distribution == "rademacher"
        return count if are_signs and count <= self.plan.n_boot else None

    def totals(self, draws: range) -> Floats:
        """Return s* for some draws, in rows."""
        if self.patterns:
            values = other_signs(len(self.units.codes))[:, draws]
        else:
            values = self.multipliers.draw(self.units.codes, draws)
        totals = values.T @ self.units.scores
        if np.isfinite(self.scale_df):
            squares = np.random.default_rng(self.plan.key).chisquare(self.scale_df, draws.stop)
            totals /= np.sqrt(squares[draws, None] / self.scale_df)
        return np.asarray(totals)

    def statistic(
        self, name: str, value: float, of_totals: Callable[[Floats], Floats]
    ) -> Statistic:
        """Return a statistic that has this `value` in the sample, and is a function of s*."""
        units = self.plan.cov_type.units
        note = f"{self.multipliers.distribution.title()} multipliers, on the scores of {units}."
        if self.patterns:
            note = f"They are all the other signs of the scores of {len(self.units.codes)} {units}."
        return Statistic(
            name=name,
            value=value,
            draw=lambda draws: of_totals(self.totals(draws)),
            batch=BATCH,
            null_df=self.pair.null.rank,
            alternative_df=self.pair.alternative.rank,
            note=note,
            most_draws=self.patterns,
        )


def combined_z(pair: FittedPair, sketches: Mapping[int, Floats], plan: Plan) -> Statistic:
    """Return the default test. `sketches` has evenly ranked values of each numeric index."""
    root, tested = ordered_root(pair, sketches)
    wild = _WildScores.of(pair, root, tested[0].size, plan)
    units = wild.units

    def combined(totals: Floats) -> Floats:  # (3)
        z = [z for _, z in _z_scores(totals, units, tested)]
        return np.asarray(
            special.logsumexp(SHARPNESS * np.array(z), axis=0, b=1 / len(z)) / SHARPNESS
        )

    in_sample = pair.r_factor[None, :, -1] @ pair.r_factor[:, :-1] @ root
    loudest, _ = max(_z_scores(in_sample, units, tested), key=lambda each: each[1].item())
    statistic = wild.statistic("combined z", combined(in_sample).item(), combined)
    return replace(statistic, resolution=f"{loudest.name} ({counted(loudest.size, 'constraint')})")


def rss_from_scores(pair: FittedPair, plan: Plan, is_least_squares: bool) -> Statistic:
    """Return the test of RSS0 - RSS = s's. With a family that is Rao's score statistic."""
    root = pair.tested_root
    wild = _WildScores.of(pair, root, root.shape[1], plan)

    def reductions(totals: Floats) -> Floats:
        return np.asarray(np.sum(totals**2, axis=1))

    if not is_least_squares:
        return wild.statistic("score statistic", pair.rss_reduction, reductions)

    # A null that is not nested adds the same to the sample's reduction and to every draw's.
    value = float(relative_rss_reduction(pair.null_rss, pair.alternative_rss))
    return wild.statistic(
        RELATIVE_REDUCTION,
        value,
        lambda totals: value + (reductions(totals) - pair.rss_reduction) / pair.alternative_rss,
    )
