"""Draw the bootstrap statistics that suit a fit's kind of dependence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plvc.exceptions import PLVCError, check_integer, check_option, check_seed
from plvc.inference.bootstrap import Comparison, compare
from plvc.inference.covariance import CovSpec
from plvc.inference.multipliers import LAWS, Multipliers
from plvc.limits import MAX_DRAWS
from plvc.series.sandwich import Dependence
from plvc.series.source import serial_blas
from plvc.spectest import SpecTest
from plvc.spectests.bases import series_layouts
from plvc.spectests.sides import Side
from plvc.spectests.smoothers import compare_smoothers, is_kernel

BATCH = 256  # draws in one pass over the rows; 4 times this for Dask's dearer passes


@dataclass(frozen=True)
class Plan:
    """How many draws to make, and of what."""

    n_boot: int
    multipliers: Multipliers
    progress: bool


def plan(dependence: Dependence, n_boot: Any, multiplier: Any, seed: Any, progress: bool) -> Plan:
    """Check a test's options."""
    n_boot = check_integer("n_boot", n_boot, 1, MAX_DRAWS)
    law = check_option("multiplier", multiplier, LAWS)
    if dependence.ways > 1:
        raise PLVCError(
            "The wild bootstrap draws one multiplier for each cluster, which two-way "
            "clustering does not allow. Test a fit that is clustered on one way, "
            "usually the one with fewer clusters."
        )
    key = int(check_seed(seed).integers(2**64, dtype=np.uint64))
    window = len(dependence.lags or ()) + 1
    return Plan(n_boot, Multipliers(law, key, bool(dependence.ways), window), progress)


def check_dependence(own: CovSpec, other: Any) -> None:
    """Refuse to treat as independent the rows that the other fit calls dependent."""
    kind = str(getattr(other, "cov_type", ""))
    if not own.dependence and kind.lower().startswith(("cluster", "hac")):
        raise PLVCError(
            f"The other fit has cov_type={kind!r}, but this one, whose settings the test "
            "follows, treats rows as independent. Fit this one with that cov_type too."
        )


def _method(multipliers: Multipliers, comparison: Comparison) -> str:
    if multipliers.window > 1:
        unit = f"correlated over {multipliers.window - 1} lags"
    else:
        unit = f"one for each {'cluster' if multipliers.clustered else 'row'}"
    return (
        f"{multipliers.law.title()} multipliers, {unit}. Parameters: {comparison.null_df:.4g} "
        f"under H0, {comparison.alternative_df:.4g} under H1."
    )


def test(null: Side, alternative: Side, plan: Plan) -> SpecTest:
    """Compare two sides in the sample and in each draw."""
    from tqdm import tqdm

    source = null.problem.source
    with serial_blas():
        if is_kernel(null) or is_kernel(alternative):
            comparison = compare_smoothers(null, alternative)
        else:
            comparison = compare(source, *series_layouts(null, alternative))
        draws, step = np.empty(plan.n_boot), BATCH * (4 if source.lazy else 1)
        bar = tqdm(
            total=plan.n_boot, desc="Bootstrap", delay=2, leave=False, disable=not plan.progress
        )
        with bar:
            for top in range(0, plan.n_boot, step):
                batch = range(top, min(top + step, plan.n_boot))
                draws[top : top + step] = comparison.draw(plan.multipliers, batch)
                bar.update(len(batch))
    # Weights fitted to the alternative's residuals favour it, in the sample alone.
    draws *= 1 + 4 * alternative.variance_df / null.problem.nobs
    draws.flags.writeable = False
    method = _method(plan.multipliers, comparison)
    return SpecTest(
        comparison.statistic, draws, null.text, alternative.text, null.problem.nobs, method
    )
