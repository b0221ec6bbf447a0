"""Rows in levels, on which the smooth first stage works.

A curve multiplies its regressor before any effects or differences are taken, so that regressor
must be predicted in levels. A level is the sum of a *within* part, which effects and differences
leave, and a *between* part, which they take. A first difference d counts as a unit with two
periods, whose within parts are d / 2 and -d / 2.

A row with key k is given position 2 k, and its previous period 2 k + 1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import Layout
from plvc.design.blocks import blocks
from plvc.design.source import Rows, Source, concatenate
from plvc.estimators.instruments.scores import row_keys
from plvc.estimators.instruments.stages import Stages


def _levels(rows: Rows, by_content: bool) -> Rows:
    """Return the rows and then their previous periods, which share their weights and clusters."""
    keys = row_keys(rows, by_content)
    now = Rows(
        y=rows.y,
        x=rows.x,
        z=rows.z,
        weights=rows.weights,
        groups=rows.groups or (keys.astype(np.uint64),),  # so a difference's halves stay together
        start=2 * keys,
    )
    if rows.before is None:
        return now
    before = replace(now, x=rows.before.x, z=rows.before.z, start=2 * keys + 1)
    return concatenate([now, before])


def _within(joint: Layout, variables: Floats, rows: Rows) -> Floats:
    """Return the within parts of some variables, unweighted: variables x the rows of `_levels`."""
    values = np.empty((variables.shape[1], len(rows)))
    for block in blocks(joint.plain, replace(rows, weights=None)):
        values[:, block.which] = (block.matrix @ variables[np.append(block.columns, -1)]).T
    # Taken from the few variables, and not from all columns, the effects leave blocks narrow.
    for table, levels in zip(joint.tables, rows.effects, strict=True):
        values -= (table @ variables)[levels].T
    return values if rows.before is None else np.hstack([values / 2, -values / 2])


def within_rows(stages: Stages, response: Floats, regressors: Floats) -> Source[Rows]:
    """Return rows of levels whose y and x are the within parts of some variables."""
    variables = np.column_stack([response, regressors])
    joint = stages.joint
    by_content = stages.problem.source.lazy

    def within(rows: Rows) -> Rows:
        y, *x = _within(joint, variables, rows)
        return replace(_levels(rows, by_content), y=y, x=tuple(x))

    return stages.problem.source.map(within)


def between_rows(stages: Stages, response: int, regressors: Sequence[int]) -> Source[Rows]:
    """Return rows of levels whose y and x are the between parts of some columns of x."""
    columns = [response, *regressors]
    variables = np.column_stack([stages.plain(column) for column in columns])
    joint = stages.joint
    by_content = stages.problem.source.lazy

    def between(rows: Rows) -> Rows:
        levels = _levels(rows, by_content)
        y, *x = np.array([levels.x[column] for column in columns]) - _within(joint, variables, rows)
        return replace(levels, y=y, x=tuple(x))

    return stages.problem.source.map(between)
