"""A new estimator needs the contract and nothing else."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from common import FORMULA, LINEAR, close, splines

from plvc import PLVC
from plvc.contract import Description, Estimate, Estimator, Influence, Scores
from plvc.design.blocks import blocks
from plvc.design.lstsq import NullSpace, factorise

PENALTY = 0.05


@dataclass(frozen=True)
class Ridge(Estimator):
    penalty: float

    def fit(self, problem, dependence):
        layout = problem.fixed_layout()
        factor = factorise(problem.source, layout)
        x, y = factor[:, :-1], factor[:, -1]
        root = np.linalg.cholesky(np.linalg.inv(x.T @ x + self.penalty * np.eye(layout.size)))
        coef, edf = root @ root.T @ x.T @ y, np.diag(root @ root.T @ x.T @ x)
        ssr, null = np.sum((y - x @ coef) ** 2), NullSpace.empty(layout)

        def scores(rows, in_order):
            for block in blocks(layout, rows, in_order):
                yield Scores(block.which, block.columns, block.design, block.resid(coef))

        variance = ssr / (problem.nobs - edf.sum())
        influence = Influence(layout, coef, null, root, root, scores, edf.sum(), variance)
        description = Description("Ridge", (f"The penalty is {self.penalty}.",))
        kept, by_part = np.ones(layout.size, dtype=bool), layout.by_part(edf)
        return Estimate(self, description, layout, coef, kept, by_part, ssr, null, null, influence)


@pytest.fixture
def ridge(data):
    return PLVC.from_formula(FORMULA, data)._fit(Ridge(PENALTY), "cluster", {"groups": "firm"})


def test_it_gets_clustered_errors_and_bands(data, ridge):
    x, y, n = ridge.design.to_numpy(), data["lnY"].to_numpy(), len(data)
    bread = np.linalg.inv(x.T @ x + PENALTY * np.eye(19))
    resid, count = y - x @ bread @ x.T @ y, data["firm"].nunique()
    sums = np.array([x[own].T @ resid[own] for own in data.groupby("firm").indices.values()])
    factor = count / (count - 1) * (n - 1) / (n - np.trace(bread @ x.T @ x))
    covariance = factor * bread @ sums.T @ sums @ bread
    close(ridge.resid, resid)
    close(ridge.bse, np.sqrt(covariance[0, :1]))
    basis, frame = splines(data["z"], 6), ridge.curves["lnK"].summary_frame(data["z"])
    close(frame["std_err"], np.sqrt(np.diag(basis @ covariance[-6:, -6:] @ basis.T)))
    assert (frame["band_upper"] > frame["ci_upper"]).all()


def test_it_gets_a_summary_tests_gls_and_saving(ridge):
    assert "Ridge LS" in str(ridge.summary())
    assert "The penalty is 0.05." in str(ridge.summary())
    assert ridge.spec_test(LINEAR, n_boot=99, seed=0).pvalue < 0.05
    assert "Ridge GLS" in str(ridge.efficient().summary())
    close(pickle.loads(pickle.dumps(ridge)).leverage, ridge.leverage)
