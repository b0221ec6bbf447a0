"""Narrow passes over the scores, against the same sums over a dense design with dummies."""

from dataclasses import replace

import numpy as np
import pytest

from plvc.covariance import cluster_blocks
from plvc.covariance.influence import regression_influence
from plvc.covariance.jackknife import jackknife_meat, left_out_resid
from plvc.covariance.meat import cluster_meat, cluster_sums, omega
from plvc.covariance.scores import regressors_times, whitened
from plvc.covariance.types import Clustered
from plvc.design.basis import DesignLayout, Spline, TermBlock
from plvc.design.blocks import dense_design
from plvc.design.fixed_effects import absorb
from plvc.design.lstsq import least_squares
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import InMemory, group_by, only

NOBS = 600
SIZES = (70, 6)


class Literal:
    """A weighted panel fit, and its scores from regressing the whole design on dummies."""

    def __init__(self, weighted):
        rng = np.random.default_rng(0)
        z = rng.uniform(size=NOBS)
        effects = tuple(rng.permutation(NOBS) % size for size in SIZES)
        regions = effects[0] // 3
        x = 50 + rng.normal(size=NOBS) + np.sin(regions)
        w = rng.normal(size=NOBS)
        self.rows = Rows(
            y=x * z + w * 3 * rng.normal(size=30)[regions] + rng.normal(size=NOBS),
            x=(x, w),
            z=(z,),
            weights=rng.uniform(0.5, 2, NOBS) if weighted else None,
            groups=(regions.astype(np.uint64), rng.integers(9, size=NOBS).astype(np.uint64)),
            effects=effects,
        )
        self.source = InMemory(self.rows)
        spline = Spline(index=0, low=0.0, high=1.0, interior=(0.3, 0.6), degree=2)
        layout = DesignLayout(
            (TermBlock(column=1), TermBlock(column=0, bases=(spline,), varying=True))
        )
        within = absorb(self.source, layout, SIZES, df=sum(SIZES) - 1)
        self.influence = regression_influence(least_squares(within.layout, within.r_factor), NOBS)

        dummies = np.hstack([np.eye(size)[k] for size, k in zip(SIZES, effects, strict=True)])
        if weighted:
            dummies *= np.sqrt(self.rows.weights)[:, None]
        columns = np.column_stack([dense_design(layout, self.rows), self.rows.weighted_y])
        columns -= dummies @ np.linalg.lstsq(dummies, columns, rcond=1e-10)[0]
        self.design = columns[:, :-1]
        self.resid = columns[:, -1] - self.design @ self.influence.coef
        self.scores = self.design @ self.influence.hat.root

    def same_cluster(self, way):
        return self.rows.groups[way][:, None] == self.rows.groups[way]

    def left_out(self):
        hat = self.scores @ self.scores.T
        return np.linalg.solve(np.eye(NOBS) - hat * self.same_cluster(0), self.resid)


@pytest.fixture(scope="module", params=[False, True], ids=["unweighted", "weighted"])
def literal(request):
    return Literal(weighted=request.param)


@pytest.mark.parametrize("count", [0, 3, NOBS])
def test_combinations_are_those_of_the_absorbed_design(literal, count):
    basis = np.random.default_rng(1).normal(size=(literal.design.shape[1], 2))
    scores, resid = regressors_times(
        literal.influence.scores, literal.rows.take(slice(0, count)), basis
    )
    np.testing.assert_allclose(scores, literal.design[:count] @ basis, atol=1e-9)
    np.testing.assert_allclose(resid, literal.resid[:count], atol=1e-9)


def test_a_weighted_total_is_that_of_the_absorbed_design(literal):
    multipliers = np.random.default_rng(1).normal(size=NOBS)
    one_cluster = replace(literal.rows, groups=(np.zeros(NOBS, dtype=np.uint64),))
    (in_scores,) = cluster_sums(literal.influence, one_cluster, multipliers)
    total = np.linalg.solve(literal.influence.hat.root.T, in_scores)
    np.testing.assert_allclose(total, multipliers @ literal.design, atol=1e-9)


def test_scattered_levels_are_combined_a_few_at_a_time(literal, monkeypatch):
    monkeypatch.setattr("plvc.covariance.scores.COPIED_LEVELS", 5)
    chosen = np.flatnonzero(literal.rows.effects[0] % 3 == 1)
    scores, _ = whitened(literal.influence, literal.rows.take(chosen))
    np.testing.assert_allclose(scores, literal.scores[chosen], atol=1e-9)


@pytest.mark.parametrize("way", [0, 1])
@pytest.mark.parametrize("count", [1, 4])
def test_the_meat_of_contrasts_is_their_covariance(literal, way, count):
    influence = literal.influence
    contrasts = np.random.default_rng(1).normal(size=(count, len(influence.coef)))
    moves = literal.scores @ (contrasts @ influence.bread).T * literal.resid[:, None]
    meat = cluster_meat(literal.source, influence.of_contrasts(contrasts), (way,)).matrix
    np.testing.assert_allclose(meat, moves.T @ literal.same_cluster(way) @ moves, rtol=1e-8)


def test_hc3_with_effects_in_runs_of_levels(literal, monkeypatch):
    monkeypatch.setattr("plvc.design.levels.RUN_VALUES", 100)
    leverage = np.sum(literal.scores**2, axis=1)
    products = literal.scores * (literal.resid / (1 - leverage))[:, None]
    expected = products.T @ products / (1 - (sum(SIZES) - 1) / NOBS)
    meat = omega(literal.source, literal.influence, power=2).matrix
    np.testing.assert_allclose(meat, expected, rtol=1e-8)


@pytest.mark.parametrize("batch_rows", [1, 60, 1000])
def test_clusters_are_left_out_in_batches_of_any_size(literal, monkeypatch, batch_rows):
    monkeypatch.setattr(cluster_blocks, "BATCH_ROWS", batch_rows)
    rows = only(group_by(literal.source, (0,)))
    left_out = left_out_resid(literal.influence, rows)
    np.testing.assert_allclose(left_out, literal.left_out()[rows.positions], atol=1e-7)

    products = literal.scores * literal.left_out()[:, None]
    meat = jackknife_meat(literal.source, literal.influence, (0,)).matrix
    np.testing.assert_allclose(meat, products.T @ literal.same_cluster(0) @ products, rtol=1e-7)


@pytest.mark.parametrize("firms_in_a_cluster", [1, 3])
def test_the_jackknife_under_an_effect_that_is_nested(literal, firms_in_a_cluster):
    clusters = (literal.rows.effects[0] // firms_in_a_cluster).astype(np.uint64)
    same_cluster = clusters[:, None] == clusters
    hat = literal.scores @ literal.scores.T
    left_out = np.linalg.solve(np.eye(NOBS) - hat * same_cluster, literal.resid)
    products = literal.scores * left_out[:, None]

    source = InMemory(replace(literal.rows, groups=(clusters,)))
    meat = jackknife_meat(source, literal.influence, (0,))
    np.testing.assert_allclose(meat.matrix, products.T @ same_cluster @ products, rtol=1e-7)


@pytest.mark.parametrize("case", ["one way", "two ways"])
def test_the_design_effect_is_a_ratio_of_total_variances(literal, case):
    influence = literal.influence
    contrasts = np.random.default_rng(2).normal(size=(3, len(influence.coef)))
    contrasts[:, 0] = 5.0  # w's slope varies by region
    products = literal.scores @ (contrasts @ influence.bread).T * literal.resid[:, None]

    source = literal.source
    links = literal.same_cluster(0)
    cov_type = Clustered()
    if case == "two ways":
        links = links | literal.same_cluster(1)
        cov_type = Clustered(ways=2)

    ratio = np.trace(products.T @ links @ products) / np.sum(products**2)
    expected = ratio * (1 - (sum(SIZES) - 1) / NOBS)
    assert expected > 1.1
    problem = Problem(source, NOBS, influence.layout, terms=(), levels=(), index_names=())
    assert cov_type.design_effect(problem, influence, contrasts) == pytest.approx(expected)
