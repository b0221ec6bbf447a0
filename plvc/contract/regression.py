"""The influence of least squares, penalised or not, on which most estimators build."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from plvc._typing import Floats
from plvc.contract.influence import BeforeAbsorbing, HatMatrix, Influence, Scorer, Scores
from plvc.design import blocks
from plvc.design.basis import Layout
from plvc.design.lstsq import NullSpace, Solution
from plvc.design.source import Rows

InfluenceOf = Callable[[Solution, int, NullSpace | None], Influence]


@dataclass(frozen=True)
class RegressionScores(Scorer):
    """The design of a layout, less any absorbed effects, and the residuals y_coef y - X coef."""

    layout: Layout
    coef: Floats
    # Format 1 only. Its automatic fit was coef = smoother @ X'y, which gives the leverages.
    smoother: Floats | None = None
    y_coef: float = 1.0  # another value makes a residual of any combination of [X, y]

    def blocks(self, rows: Rows, in_order: bool = False) -> Iterator[Scores]:
        for block in blocks.blocks(self.layout, rows, in_order):
            leverage = None
            if self.smoother is not None:
                smoother = self.smoother[np.ix_(block.columns, block.columns)]
                leverage = (block.design @ smoother * block.design).sum(axis=1)
            yield Scores(
                which=block.which,
                columns=block.columns,
                regressors=block.design,
                resid=block.resid(self.coef, self.y_coef),
                leverage=leverage,
            )

    @cached_property
    def effects(self) -> tuple[Floats, ...]:
        # A table holds the effect's coefficients for [X, y], so this is its fit to the residuals.
        return tuple(table @ np.append(-self.coef, self.y_coef) for table in self.layout.tables)

    @property
    def effect_tables(self) -> tuple[Floats, ...]:
        return tuple(table[:, :-1] for table in self.layout.tables)

    def before_absorbing(self, rows: Rows) -> BeforeAbsorbing:
        if self.layout.absorbed is None:
            return super().before_absorbing(rows)
        pairs = zip(self.effects, rows.effects, strict=True)
        row_effects = sum(estimates[levels] for estimates, levels in pairs)
        return BeforeAbsorbing(
            scorer=RegressionScores(layout=self.layout.plain, coef=self.coef),
            rows=replace(rows, y=self.y_coef * rows.y - row_effects),
        )


def regression_influence(
    solution: Solution,
    nobs: int,
    null: NullSpace | None = None,
    scores: RegressionScores | None = None,
) -> Influence:
    """Return the influence of coef = root @ root' X'y.

    With H = X root root' X', the residuals' expected sum of squares is the error variance times
    tr[(I - H)^2] = n - 2 tr(H) + tr(H^2), less what absorbed effects spend. The effects are those
    of the `scores`, which by default are on the solution's own layout.
    """
    layout = solution.layout
    gram = np.eye(solution.root.shape[1]) if solution.gram is None else solution.gram
    if scores is None:
        scores = RegressionScores(layout=layout, coef=solution.coef, smoother=solution.smoother)
    absorbed = scores.layout.absorbed
    absorbed_df = absorbed.df if absorbed else 0
    df_resid = nobs - absorbed_df - 2 * np.trace(gram) + np.sum(gram**2)
    return Influence(
        layout=layout.plain,
        coef=solution.coef,
        null=null or NullSpace.empty(layout),
        bread=solution.root,
        scores=scores,
        hat=HatMatrix(
            form="factored",
            root=solution.root,
            trace=float(solution.edf.sum()) + absorbed_df,
            gram=gram,
            absorbed_share=absorbed_df / nobs,
        ),
        variance=float(solution.ssr / df_resid),
    )
