"""The kinds of covariance, each with its meat and the small-sample factors of statsmodels' OLS.

Residuals that leave out their row or cluster are large enough already, and get no such factor.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from plvc._typing import Floats
from plvc.covariance.autoregression import Autoregression
from plvc.covariance.hac import hac_meat, panel_meat, period_meat
from plvc.covariance.influence import Influence
from plvc.covariance.jackknife import jackknife_meat
from plvc.covariance.meat import Meat, by_cluster, cluster_meat, gram_of, omega
from plvc.covariance.non_nested import ALL_NESTED, non_nested_effects
from plvc.covariance.panel_lags import chosen_panel_meat, chosen_period_meat
from plvc.covariance.prewhitening import prewhitened_meat
from plvc.covariance.scores import estfun
from plvc.covariance.survey import survey_meat, survey_scores
from plvc.covariance.units import (
    UnitScores,
    cluster_scores,
    period_block_scores,
    row_scores,
    two_way_scores,
    unit_block_scores,
)
from plvc.design.blocks import dense_step
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import CHUNK, scan_clusters
from plvc.design.symmetric import eigh
from plvc.exceptions import PLVCError, counted

LEVERAGE_POWER = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
JACKKNIVES = ("cluster-jk", "cluster-crv3")


def _leaves_out(influence: Influence) -> bool:
    return influence.correction.leave_out != "nothing"


def _row_factor(problem: Problem, influence: Influence) -> float:
    """Return n / (n - k)."""
    return problem.nobs / (problem.nobs - influence.hat.trace)


def _group_factor(nobs: int, parameters: float, count: int) -> float:
    """Return G/(G-1) (n-1)/(n-k)."""
    return count / (count - 1) * (nobs - 1) / (nobs - parameters)


def _check_count(count: int) -> None:
    if count < 2:
        raise PLVCError(
            "Clustered errors need at least two clusters, but `groups` has only one "
            "in the rows used. Cluster on a finer variable, or use cov_type='HC1'."
        )


@dataclass(frozen=True)
class CovType:
    """A covariance estimator, with statsmodels' options. This base class is HC0 to HC3.

    A subclass gives its `meat` and the words that `describe` it, and sets the class's facts.
    Estimators get it too, so that a choice of smoothness can allow for dependent rows.
    """

    name: str = "HC0"
    ways: int = 0  # the sets of labels in `Rows.groups`: of clusters, units or periods
    lags: tuple[float, ...] = ()  # the weights of lags 1, 2, ..., where that of lag 0 is 1
    lag_zero: float = 1.0  # a HAC kernel's first weight, to which the others are relative
    use_correction: bool | str = False  # the panel HACs name theirs: "hac" or "cluster"
    df_correction: bool = True  # whether G groups give t and F tests G - 1 degrees of freedom
    scale: float | None = None  # the error variance of "nonrobust", if it is known
    # Whether tests use the t and F distributions, unless the user says otherwise.
    use_t: bool = False
    # No covariance was named, or a HAC one without lags. Residuals then leave out their row or
    # cluster, the data choose any lags, and degrees of freedom are those of `small_sample.py`.
    is_default: bool = False
    psu_counts: tuple[int, ...] = ()  # in each stratum of a survey
    autoregression: Autoregression | None = None  # of one series' errors, once it is estimated

    is_robust: ClassVar[bool] = True
    is_dependent: ClassVar[bool] = False  # whether the errors of two rows may be correlated
    adjusts_wald: ClassVar[bool] = (
        False  # whether a joint F test is Hotelling's, as Stata's svy has it
    )
    is_series: ClassVar[bool] = False  # whether the rows are one time series
    group: ClassVar[str] = "row"  # the word for what the rows' labels mark
    units: ClassVar[str] = "rows"  # the words for what has the `unit_scores`
    # Whether the meat sees only each group's total score, so that few groups make it singular.
    sums_by_group: ClassVar[bool] = False

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        """Estimate the middle of the sandwich. On leave-out residuals, any name gives HC3."""
        name = "HC3" if _leaves_out(influence) else self.name
        meat = omega(problem.source, influence, LEVERAGE_POWER[name])
        return meat.times(_row_factor(problem, influence)) if name == "HC1" else meat

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        """Return the independent scores that a wild bootstrap draws from."""
        return row_scores(problem, influence)

    def describe(self, groups: str) -> str:
        """Complete "Standard errors are ...", given the numbers of `groups` in words."""
        return "robust to heteroskedasticity"

    def plain(self) -> "CovType":
        """Return the kind that allows for the same dependence, with no small-sample factor."""
        return CovType()

    def leaving_out(self) -> "CovType":
        """Return what this kind becomes on residuals that leave out their row or cluster."""
        return replace(self, name="HC3")

    def as_default(self) -> "CovType":
        """Return the kind for the same dependence, on the default's residuals."""
        return replace(self, use_correction=False, is_default=True)

    def as_estimated(self, meat: Meat) -> "CovType":
        """Return this kind with whatever the data chose for a meat."""
        lags = self.lags if meat.lags is None else meat.lags
        return replace(self, lags=lags, autoregression=meat.autoregression)

    @property
    def is_jackknife(self) -> bool:
        return self.name in JACKKNIVES

    @property
    def lost_df(self) -> int:
        """Return what the groups' degrees of freedom lack of their number: one for each stratum."""
        return len(self.psu_counts) or 1

    @property
    def excess_noise(self) -> float:
        """Return by how much its lags, or its strata, make the meat noisier than a plain sum."""
        return 1 + 2 * sum(weight**2 for weight in self.lags)

    def design_effect(self, problem: Problem, influence: Influence, contrasts: Floats) -> float:
        """Return Kish's design effect: some contrasts' variance with dependence, over that without.

        That is how many dependent rows are worth one independent row, and it is at least 1.
        """
        dependent, independent = self._variances(problem, influence.of_contrasts(contrasts))
        if not independent > 0:
            return 1.0
        # Residuals lose a share of their variance to fixed effects; cluster sums do not.
        return max(float(dependent / independent) * (1 - influence.hat.absorbed_share), 1.0)

    def _variances(self, problem: Problem, moves: Influence) -> Floats:
        """Return the trace of the plain meat, and that of HC0's."""
        meats = self.plain().meat(problem, moves), omega(problem.source, moves)
        return np.array([np.trace(meat.matrix) for meat in meats])


INDEPENDENT = CovType()


@dataclass(frozen=True)
class NonRobust(CovType):
    """For errors that are independent and alike."""

    name: str = "nonrobust"

    is_robust = False

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        """Return sigma^2 sum_i s_i s_i'.

        After GLS sigma^2 is 1, and the covariance of gamma is then the efficiency bound J0^-1 / n
        of Ahmad, Leelahanon and Li (2005), equation (25).
        """
        return Meat((self.scale or influence.variance) * gram_of(problem.source, influence))

    def leaving_out(self) -> CovType:
        return self

    def as_default(self) -> CovType:
        return self


@dataclass(frozen=True)
class Clustered(CovType):
    """For errors that are freely correlated within clusters: V1, or for two ways V1 + V2 - V12."""

    name: str = "cluster"
    ways: int = 1

    is_dependent = True
    group = "cluster"
    units = "clusters"
    sums_by_group = True

    @property
    def _signs(self) -> dict[tuple[int, ...], int]:
        return {(0,): 1} if self.ways == 1 else {(0,): 1, (1,): 1, (0, 1): -1}

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        if self.is_jackknife or influence.correction.leave_out == "clusters":
            return self._jackknife(problem, influence)
        meats = {ways: cluster_meat(problem.source, influence, ways) for ways in self._signs}
        counts = tuple(meats[(way,)].groups[0] for way in range(self.ways))
        _check_count(min(counts))

        parameters = influence.hat.trace
        if self.use_correction:
            parameters -= self._nested_df(problem)
        total: Floats = np.zeros_like(meats[(0,)].matrix)
        for ways, meat in meats.items():
            # With effects, fixest's rule: every term takes the smallest count.
            count = min(counts) if problem.effects else meat.groups[0]
            factor = _group_factor(problem.nobs, parameters, count) if self.use_correction else 1.0
            total += self._signs[ways] * factor * meat.matrix
        return Meat(total, groups=counts)

    def _nested_df(self, problem: Problem) -> int:
        """Return the df that fixest does not count: an effect nested in the clusters is one."""
        is_nested = problem.nested_in(range(self.ways))
        df = sum(size - 1 for size, flag in zip(problem.effects, is_nested, strict=True) if flag)
        # Overlapping effects may have been counted by their rank, which is less than their levels.
        return min(df, max(problem.absorbed_df - 1, 0))

    def _jackknife(self, problem: Problem, influence: Influence) -> Meat:
        """Return the meat of leaving out each cluster, times (G-1)/G in each term."""
        centred = self.name == "cluster-jk"  # on the mean of the estimates, as in statsmodels
        is_corrected = self.use_correction or not self.is_jackknife
        rank = influence.bread.shape[1]
        total = np.zeros((rank, rank))
        by_way = []
        for ways, sign in self._signs.items():
            # The fit without a cluster must estimate again the effects that reach across clusters.
            is_one_way = len(ways) == 1
            effects = (
                non_nested_effects(problem, ways[0], influence.scores) if is_one_way else ALL_NESTED
            )
            meat = jackknife_meat(problem.source, influence, ways, effects, centred)
            (count,) = meat.groups
            _check_count(count)
            total += sign * (1 - 1 / count if is_corrected else 1.0) * meat.matrix
            if is_one_way:
                by_way.append(meat)

        if self.ways == 2:
            # A difference of meats can be negative in some directions, but a variance cannot.
            values, vectors = eigh(total)
            total = vectors * np.maximum(values, 0.0) @ vectors.T
        return Meat(
            total,
            groups=tuple(meat.groups[0] for meat in by_way),
            exact=np.hstack([meat.exact for meat in by_way if meat.exact is not None]),
            leverages=tuple(meat.leverages[0] for meat in by_way),
        )

    def _variances(self, problem: Problem, moves: Influence) -> Floats:
        if self.ways == 2:
            return super()._variances(problem, moves)

        def both(rows: Rows) -> Floats:  # one pass saves a tenth of an automatic panel fit
            terms = estfun(moves, rows)
            sums = by_cluster(terms, rows)
            return np.array([np.vdot(sums, sums), np.vdot(terms, terms)])

        step = min(dense_step(len(moves.coef)), CHUNK // 2)  # the moves are narrow, unlike scores
        return scan_clusters(problem.source, (0,), both, step)

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        if self.ways == 2:
            return two_way_scores(problem, influence)
        return cluster_scores(problem, influence, (0,))

    def describe(self, groups: str) -> str:
        words = f"robust to correlation within {groups} clusters"
        return f"{words}, by the jackknife" if self.is_jackknife else words

    def plain(self) -> CovType:
        return Clustered(ways=self.ways)

    def leaving_out(self) -> CovType:
        return self if self.is_jackknife else replace(self, name="cluster-crv3")

    def as_default(self) -> CovType:
        return replace(self, name="cluster-crv3", use_correction=True, is_default=True)


@dataclass(frozen=True)
class Survey(Clustered):
    """For clusters, the PSUs, that were sampled within strata."""

    name: str = "survey"

    group = "PSU"
    units = "contrasts between a stratum's PSUs"
    adjusts_wald = True

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        return survey_meat(problem, influence, self.psu_counts)

    @property
    def excess_noise(self) -> float:
        return sum(self.psu_counts) / (sum(self.psu_counts) - self.lost_df)

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        return survey_scores(problem, influence, self.psu_counts)

    def describe(self, groups: str) -> str:
        strata = f" in {self.lost_df:,} strata" if self.lost_df > 1 else ""
        return f"linearised for a survey of {groups} PSUs{strata}"

    def plain(self) -> CovType:
        return Survey(psu_counts=self.psu_counts)

    def leaving_out(self) -> CovType:
        return self

    def as_default(self) -> CovType:
        return replace(self, is_default=True)


@dataclass(frozen=True)
class HAC(CovType):
    """For errors that are correlated between nearby periods of one time series."""

    name: str = "HAC"

    is_series = True
    units = "periods, at their long-run variance"
    is_dependent = True

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        if self.is_default:
            return prewhitened_meat(problem.source, influence, self.autoregression, self.lags)
        meat = hac_meat(problem.source, influence, self.lags).times(self.lag_zero)
        if self.use_correction and influence.correction.leave_out != "clusters":
            return meat.times(_row_factor(problem, influence))
        return meat

    def _variances(self, problem: Problem, moves: Influence) -> Floats:
        """Given lags set the standard errors alone. Too few would let a curve follow the errors."""
        meats = self.as_default().meat(problem, moves), omega(problem.source, moves)
        return np.array([np.trace(meat.matrix) for meat in meats])

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        """The rows' own scores give the draws their shape, and the meat their variance."""
        variance = meat_of(problem, influence, self).matrix
        return replace(row_scores(problem, influence), variance=variance)

    @property
    def _lags_in_words(self) -> str:
        lags = counted(len(self.lags), "lag")
        return f"{lags}, chosen from the data" if self.is_default else lags

    def describe(self, groups: str) -> str:
        method = self._lags_in_words
        if self.autoregression:
            method = f"prewhitened by an AR({self.autoregression.order})"
            method += f", with {counted(len(self.lags), 'lag')}" if self.lags else ""
        return f"robust to heteroskedasticity and autocorrelation (HAC, {method})"

    def plain(self) -> CovType:
        return type(self)(lags=self.lags, is_default=self.is_default)

    def leaving_out(self) -> CovType:
        return self

    def as_default(self) -> CovType:
        return self if self.is_default else type(self)(use_t=True, is_default=True)


@dataclass(frozen=True)
class PanelHAC(HAC):
    """For errors that are correlated between nearby periods of each unit."""

    name: str = "hac-panel"
    ways: int = 1

    is_series = False
    group = "unit"
    units = "blocks of a unit's periods"

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        if self.is_default:
            return chosen_panel_meat(problem.source, influence)
        return self._corrected(panel_meat(problem.source, influence, self.lags), problem, influence)

    def _corrected(self, meat: Meat, problem: Problem, influence: Influence) -> Meat:
        factor = self.lag_zero
        if self.use_correction == "hac" and not _leaves_out(influence):
            factor *= _row_factor(problem, influence)
        elif self.use_correction == "cluster" and not _leaves_out(influence):
            _check_count(meat.groups[0])
            factor *= _group_factor(problem.nobs, influence.hat.trace, meat.groups[0])
        return meat.times(factor)

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        return unit_block_scores(problem, influence, length=len(self.lags) + 1)

    def describe(self, groups: str) -> str:
        return f"robust to autocorrelation within {groups} units (HAC, {self._lags_in_words})"


@dataclass(frozen=True)
class DriscollKraay(PanelHAC):
    """For errors that are correlated between all the rows of nearby periods."""

    name: str = "hac-groupsum"

    group = "period"
    units = "blocks of periods"
    sums_by_group = True

    def meat(self, problem: Problem, influence: Influence) -> Meat:
        if self.is_default:
            meat = chosen_period_meat(problem.source, influence)
        else:
            meat = period_meat(problem.source, influence, self.lags)
        _check_count(meat.groups[0])
        return self._corrected(meat, problem, influence)

    def unit_scores(self, problem: Problem, influence: Influence) -> UnitScores:
        return period_block_scores(problem, influence, length=len(self.lags) + 1)

    def describe(self, groups: str) -> str:
        return f"Driscoll and Kraay's, on {groups} periods with {self._lags_in_words}"


COV_TYPES: dict[str, type[CovType]] = {
    **dict.fromkeys(LEVERAGE_POWER, CovType),
    "nonrobust": NonRobust,
    "cluster": Clustered,
    "survey": Survey,
    "HAC": HAC,
    "hac-panel": PanelHAC,
    "hac-groupsum": DriscollKraay,
    **dict.fromkeys(JACKKNIVES, Clustered),
}


def meat_of(problem: Problem, influence: Influence, cov_type: CovType) -> Meat:
    """Return a kind's meat. Under the default, residuals leave out their row or cluster."""
    if cov_type.is_default:
        influence = replace(
            influence, correction=replace(influence.correction, leave_out="clusters")
        )
    return cov_type.meat(problem, influence)
