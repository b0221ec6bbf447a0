"""Fit the two models of a test, on bases that y has not chosen.

A df that was chosen to fit y well would inflate the statistic in the sample, but not in the draws.
So a test keeps the bases that the user fixed, and sets the others by the size of the sample.

Both models are then fitted from one factorisation. X, n x K, holds their columns and any
instruments, less any absorbed effects, and each row is times the root of its weight. A subspace of
X's span is held as a root B, K x (its rank), for which X B has orthonormal columns.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import linalg

from plvc._typing import Floats, Mask
from plvc.covariance.influence import regression_influence
from plvc.covariance.scores import resid_and_leverage
from plvc.design.basis import Bases, DesignLayout, TermBlock
from plvc.design.blocks import blocks, multiply
from plvc.design.lstsq import factorise, least_squares, projector, residual_sum
from plvc.design.problem import Problem, Term
from plvc.design.rows import Rows
from plvc.design.source import only
from plvc.estimators.base import ResidualMaker
from plvc.estimators.glm.irls import IRLSResult, maximise
from plvc.estimators.glm.likelihood import Likelihood, informative_rows
from plvc.exceptions import PLVCError
from plvc.spectests.models import ComparedModel
from plvc.tuning import TEST_ROOM, finest_resolution, per_index, rule_of_thumb

SHRINKAGES = (1.0, 0.75, 0.5, 0.33)  # of the df, tried in turn until the rows leave room
# A curve that both models have gets this many times the usual df, or its fitted df. Its bias is in
# the null's residuals, where it could pass for what is tested.
UNDERSMOOTHING = 2

# A direction of the alternative is new if the null leaves this share of its length. A basis
# of nearly collinear columns is accurate only to about 1e-16 / lstsq.RANK_TOLERANCE.
NEW_SHARE = 1e-5
# What is left of a separated row's weight. At zero, an absorbed effect could have an empty level.
NO_WEIGHT = 1e-30

DF_ROUNDING = 1e-6  # a smoother's df is a sum of leverages
EXACT_FIT = 1e-26  # the share of y's squares that rounding leaves of an exact fit

# A curve is the same in both models if its regressor, with any dummies, and its indexes are.
CurveKey = tuple[TermBlock, frozenset[int]]
# Takes two models, the rows and a shrinkage to the null's design and the alternative's.
Layouts = Callable[[ComparedModel, ComparedModel, int, float], tuple[DesignLayout, DesignLayout]]


@dataclass(frozen=True)
class _ComparedCurve:
    """A curve of one of the two models."""

    problem: Problem
    position: int
    term: Term
    edf: float  # as fitted, or zero if no fit chose it

    @property
    def is_fixed(self) -> bool:
        return self.problem.is_fixed(self.term)

    def basis(self, df: float, least: int = 0) -> Bases:
        """Return the user's basis, or else one of about `df`, with `least` in each index."""
        if self.is_fixed:
            return self.problem.fixed_bases(self.term)
        size = max(per_index(df, len(self.problem.continuous(self.term))), least)
        return self.problem.bases(self.term, size, max(self.term.smoothness.degree))


def _curves(model: ComparedModel) -> dict[CurveKey, _ComparedCurve]:
    problem = model.problem
    curves = {}
    for term in problem.terms:
        for position in term.parts:
            key = (problem.template.parts[position], frozenset(term.indexes))
            curves[key] = _ComparedCurve(
                problem=problem, position=position, term=term, edf=model.edf.get(position, 0.0)
            )
    return curves


def _richer_than(in_null: _ComparedCurve, usual_df: int) -> int:
    """Return a df that is clearly more than that of a null's fixed basis, which is under test."""
    sizes = [basis.size for basis in in_null.basis(usual_df) if not basis.is_categorical]
    return max(sizes, default=1) + usual_df // 2


def _undersmoothed(curve: _ComparedCurve, edf: float, shrinkage: float) -> int:
    """Return the df in each index that leaves no bias in a curve that was fitted with this edf."""
    categories = math.prod(curve.problem.levels[k] or 1 for k in curve.term.indexes)
    dimensions = max(len(curve.problem.continuous(curve.term)), 1)
    return math.ceil(math.pow(UNDERSMOOTHING * edf / categories * shrinkage, 1 / dimensions))


def _alternative_basis(
    curve: _ComparedCurve,
    in_null: _ComparedCurve | None,
    usual_df: int,
    shrinkage: float,
    tests_linearity: bool,
) -> Bases:
    """Return the basis of one of the alternative's curves, which the null may have too.

    However far it shrinks, it keeps a line, or a parabola if the null has lines.
    """
    df = usual_df * shrinkage
    if in_null is None or curve.is_fixed:
        return curve.basis(max(df, 2), least=3 if tests_linearity else 0)

    if in_null.is_fixed:
        return curve.basis(df, least=_richer_than(in_null, usual_df))
    least = _undersmoothed(curve, max(curve.edf, in_null.edf), shrinkage)
    return curve.basis(UNDERSMOOTHING * df, least)


def _has_lines(model: ComparedModel) -> bool:
    """Say whether some curves were made lines, as in the null of `test_linearity`."""
    constants = [part for part in model.problem.template.parts if not part.varying]
    return any(not basis.is_categorical for part in constants for basis in part.bases)


def _layout(model: ComparedModel, bases: dict[CurveKey, Bases]) -> DesignLayout:
    parts = list(model.problem.template.parts)
    for key, curve in _curves(model).items():
        part = parts[curve.position]
        parts[curve.position] = replace(part, bases=part.bases + bases[key])
    return DesignLayout(tuple(parts))


def usual_layouts(
    null: ComparedModel, alternative: ComparedModel, nobs: int, shrinkage: float
) -> tuple[DesignLayout, DesignLayout]:
    """Return the designs of the paper's test, which weighs all the tested shapes alike."""
    usual_df = rule_of_thumb(nobs)
    null_curves = _curves(null)
    alternative_bases = {}
    for key, curve in _curves(alternative).items():
        alternative_bases[key] = _alternative_basis(
            curve, null_curves.get(key), usual_df, shrinkage, tests_linearity=_has_lines(null)
        )

    null_bases = {}
    for key, curve in null_curves.items():
        if key in alternative_bases and not curve.is_fixed:
            null_bases[key] = alternative_bases[key]
        else:
            null_bases[key] = curve.basis(usual_df * shrinkage)
    return _layout(null, null_bases), _layout(alternative, alternative_bases)


def fine_layouts(
    null: ComparedModel, alternative: ComparedModel, nobs: int, shrinkage: float
) -> tuple[DesignLayout, DesignLayout]:
    """Return the designs of the robust test, which loses little by having fine shapes too.

    All open curves in the same indexes get one basis, so that their regressors' origins are idle.
    """
    usual_df = rule_of_thumb(nobs)
    in_null = _curves(null)
    in_alternative = _curves(alternative)
    tested_indexes = {
        indexes
        for part, indexes in in_alternative
        if (part, indexes) not in in_null or in_null[part, indexes].is_fixed
    }

    # A cubic basis needs four more splines than the shapes that it shows. Other indexes need no
    # fine shapes, and a trend's could mimic a cycle.
    tested_df = max(finest_resolution(nobs) + 4, UNDERSMOOTHING * usual_df)
    has_cycle = any(term.smoothness.periods for term in alternative.problem.terms)
    other_df = usual_df if has_cycle else UNDERSMOOTHING * usual_df

    least: dict[frozenset[int], int] = defaultdict(lambda: 3)  # a parabola, for a null of lines
    for (_, indexes), curve in chain(in_null.items(), in_alternative.items()):
        least[indexes] = max(least[indexes], _undersmoothed(curve, curve.edf, shrinkage))
    for (_, indexes), curve in in_null.items():
        if curve.is_fixed:
            least[indexes] = max(least[indexes], _richer_than(curve, usual_df))

    def basis(key: CurveKey, curve: _ComparedCurve) -> Bases:
        _, indexes = key
        df = tested_df if indexes in tested_indexes else other_df
        return curve.basis(df * shrinkage, least[indexes])

    alternative_bases = {key: basis(key, curve) for key, curve in in_alternative.items()}
    null_bases = {
        key: basis(key, curve if curve.is_fixed else in_alternative.get(key, curve))
        for key, curve in in_null.items()
    }
    return _layout(null, null_bases), _layout(alternative, alternative_bases)


def _layouts_from_richest(
    null: ComparedModel, alternative: ComparedModel, nobs: int, layouts: Layouts
) -> list[tuple[DesignLayout, DesignLayout]]:
    """List the null's design and the alternative's, at each size that `nobs` rows have room for."""
    room = TEST_ROOM * min(nobs, null.problem.df_free)
    candidates = []
    for shrinkage in SHRINKAGES:
        null_layout, alternative_layout = layouts(null, alternative, nobs, shrinkage)
        if alternative_layout.size <= room or shrinkage == SHRINKAGES[-1]:
            null.problem.check_size(null_layout)
            alternative.problem.check_size(alternative_layout)
            candidates.append((null_layout, alternative_layout))
    return list(dict.fromkeys(candidates))  # fixed bases are the same at every size


@dataclass(frozen=True)
class LeastSquaresFit:
    """One model's fit, in terms of the K joint columns."""

    coef: Floats
    root: Floats  # of its regressors, or with instruments of their first-stage fitted values
    criterion: float  # what the fit minimises: the sum of squares that y leaves on those columns

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])


@dataclass(frozen=True)
class FittedPair:
    """The null and the alternative, fitted to the same rows. The null need not be nested."""

    problem: Problem
    layout: DesignLayout  # of X
    r_factor: Floats  # of [X, y], whose rows have the same cross-products as those of the data
    first_stage: Floats  # K x K: takes coefficients to those of their fit on any instruments
    null_layout: DesignLayout
    alternative_layout: DesignLayout
    null: LeastSquaresFit
    alternative: LeastSquaresFit
    null_rss: float  # |y - X @ null.coef|^2
    # With instruments this is no sum of squares, but `null_rss` less the reduction in the
    # two-stage criterion.
    alternative_rss: float

    @cached_property
    def tested_root(self) -> Floats:
        """Return the root of the alternative's regressors, less their fit on the null's."""
        design = self.r_factor[:, :-1]
        overlap = (design @ self.null.root).T @ (design @ self.alternative.root)
        remainder = self.alternative.root - self.null.root @ overlap
        # The default driver can fail to converge where many singular values are equal.
        new = design @ remainder
        _, lengths, directions = linalg.svd(new, full_matrices=False, lapack_driver="gesvd")
        is_new = lengths > NEW_SHARE
        return np.asarray(remainder @ directions[is_new].T / lengths[is_new])

    @cached_property
    def rss_reduction(self) -> float:
        """Return what the tested columns take from the null's RSS: RSS0 - RSS, if it is nested."""
        tested = self.r_factor[:, :-1] @ self.tested_root
        return float(np.sum((self.r_factor[:, -1] @ tested) ** 2))


def _regress(
    model: DesignLayout, joint: DesignLayout, r_factor: Floats, first_stage: Floats
) -> LeastSquaresFit:
    """Regress y on the model's columns of X @ `first_stage`."""
    selection = np.eye(joint.size)[:, joint.columns_of(model.parts)]
    to_regressors = first_stage @ selection
    regressors = r_factor[:, :-1] @ to_regressors
    solution = least_squares(model, np.column_stack([regressors, r_factor[:, -1]]))
    return LeastSquaresFit(
        coef=selection @ solution.coef,
        root=to_regressors @ solution.root,
        criterion=solution.ssr,
    )


def _fit_layouts(
    problem: Problem,
    null: DesignLayout,
    alternative: DesignLayout,
    instruments: tuple[TermBlock, ...] = (),
) -> FittedPair:
    """Fit two designs to a problem's rows, by least squares or in two stages."""
    parts = null.parts + alternative.parts + instruments
    joint, r_factor = problem.factorise(DesignLayout(tuple(dict.fromkeys(parts))))

    first_stage: Floats = np.eye(joint.size)
    if instruments:
        first_stage = projector(r_factor, joint.columns_of(instruments))
    null_fit = _regress(null, joint, r_factor, first_stage)
    alternative_fit = _regress(alternative, joint, r_factor, first_stage)

    if instruments:
        null_rss = residual_sum(r_factor, null_fit.coef)
        alternative_rss = null_rss - (null_fit.criterion - alternative_fit.criterion)
    else:
        null_rss = null_fit.criterion
        alternative_rss = alternative_fit.criterion

    return FittedPair(
        problem=problem,
        layout=joint,
        r_factor=r_factor,
        first_stage=first_stage,
        null_layout=null,
        alternative_layout=alternative,
        null=null_fit,
        alternative=alternative_fit,
        null_rss=null_rss,
        alternative_rss=alternative_rss,
    )


def least_squares_pair(
    null: ComparedModel, alternative: ComparedModel, sizes: Layouts
) -> FittedPair:
    """Fit two linear models, on bases as rich as the sample allows."""
    problem = null.problem
    layouts = _layouts_from_richest(null, alternative, problem.nobs, sizes)[0]

    # Two criteria can be compared only on the same instruments, so each model gets the other's too.
    instruments: tuple[TermBlock, ...] = ()
    if problem.instruments:
        for model, layout in zip((null, alternative), layouts, strict=True):
            instruments += model.estimator.instruments(model.problem, layout).parts
    return _fit_layouts(problem, *layouts, instruments)


def _working_problem(likelihood: Likelihood, outcome: IRLSResult) -> Problem:
    """Return least squares at the null's estimate. Separated rows are fitted exactly there."""
    problem = likelihood.working(outcome.iterate).problem
    if outcome.separated is None:
        return problem

    def without_separated(rows: Rows, separated: Mask) -> Rows:
        assert rows.weights is not None
        return replace(rows, weights=rows.weights * np.where(separated, NO_WEIGHT, 1.0))

    return problem.with_source(problem.source.map(without_separated, outcome.separated))


def working_pair(null: ComparedModel, alternative: ComparedModel, sizes: Layouts) -> FittedPair:
    """Fit two models of a family to the null's last weighted least-squares problem.

    Only the null's likelihood is maximised: on the richest bases that give it an estimate, or else
    on the smallest. Its residuals are then Pearson's, and `rss_reduction` is Rao's score statistic.
    """
    family = null.estimator.family
    candidates = _layouts_from_richest(null, alternative, informative_rows(null.problem), sizes)
    for null_layout, alternative_layout in candidates:
        is_last = (null_layout, alternative_layout) == candidates[-1]
        likelihood = Likelihood(family=family, problem=null.problem, layout=null_layout)
        try:
            outcome = maximise(likelihood)
        except PLVCError:  # it did not converge, as when rows are all but separated
            if is_last:
                raise
            continue
        if outcome.separated is None:
            break
    return _fit_layouts(_working_problem(likelihood, outcome), null_layout, alternative_layout)


def _least_squares_maker(problem: Problem, layout: DesignLayout) -> ResidualMaker:
    rows = only(problem.source)
    solution = least_squares(layout, factorise(problem.source, layout))

    def apply(responses: Floats) -> Floats:
        products = np.zeros((layout.size, responses.shape[1]))
        for block in blocks(layout, rows):
            products[block.columns] += block.design.T @ responses[block.which]
        coef = solution.root @ (solution.root.T @ products)
        return responses - multiply(layout, rows, coef)

    _, leverage = resid_and_leverage(regression_influence(solution, len(rows)), rows)
    return ResidualMaker(apply=apply, leverage=leverage)


def _constants_first(problem: Problem) -> Problem:
    """Restore a formula's order of parts, which holding or freeing a coefficient has upset."""
    parts = problem.template.parts
    order = sorted(range(len(parts)), key=lambda k: parts[k].varying)
    terms = []
    for term in problem.terms:
        terms.append(replace(term, parts=tuple(order.index(k) for k in term.parts)))
    return replace(
        problem, template=DesignLayout(tuple(parts[k] for k in order)), terms=tuple(terms)
    )


def residual_makers(null: ComparedModel, alternative: ComparedModel) -> list[ResidualMaker]:
    """Return the fit of each model: its smoother if it has one, and otherwise least squares."""
    models = (null, alternative)
    layouts = (null.problem.template, alternative.problem.template)
    if any(model.problem.terms and not model.is_smoother for model in models):
        layouts = _layouts_from_richest(null, alternative, null.problem.nobs, usual_layouts)[0]

    null_has_curves = bool(null.problem.terms)
    makers = []
    for model, layout in zip(models, layouts, strict=True):
        if model.is_smoother:
            problem = _constants_first(model.problem)
            makers.append(model.estimator.residual_maker(problem, null_has_curves))
        else:
            makers.append(_least_squares_maker(model.problem, layout))
    return makers


class NothingToTest(PLVCError):
    """The alternative has no more parameters than the null."""


def check_testable(
    null_df: float, alternative_df: float, alternative_rss: float, y: Floats
) -> None:
    """Refuse a null that is not the smaller model, and an alternative that leaves no residuals."""
    if null_df >= alternative_df - DF_ROUNDING:
        verdict = "larger than" if null_df > alternative_df + DF_ROUNDING else "as large as"
        raise NothingToTest(
            f"The null must be the smaller model, but it is {verdict} the alternative "
            f"({null_df:.4g} parameters against {alternative_df:.4g}). Pass the smaller "
            "model as `null`, or the larger one as `alternative=`."
        )
    if alternative_rss <= EXACT_FIT * np.sum(y**2):
        raise PLVCError(
            "The alternative fits the response exactly, so there are no errors to "
            "draw. Check that the response is not among the regressors."
        )
