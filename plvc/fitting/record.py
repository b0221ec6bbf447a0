"""What a fit keeps: its estimates, which are small, and its data, which may go."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from plvc._typing import Floats, Mask
from plvc.fitting.overview import Overview
from plvc.formula.encoding import Encoding
from plvc.formula.sample import Sample
from plvc.inference.covariance import CovSpec, Sampling
from plvc.inference.variance import Effect
from plvc.kernel.bandwidth import Attempt
from plvc.kernel.local import Window
from plvc.kernel.profile import Profile, fit_profile, prepare_arrays
from plvc.series.basis import Layout
from plvc.series.estimate import Estimate
from plvc.series.lstsq import NullSpace
from plvc.series.problem import Problem, Term
from plvc.series.selection import Selection
from plvc.series.source import Source


@dataclass(frozen=True)
class Surface:
    """The point estimates. `hidden` lists curves that are identified nowhere."""

    layout: Layout
    coef: Floats
    kept: Mask
    edf: tuple[float, ...]  # by part
    ssr: float
    null: NullSpace
    curve_null: NullSpace
    hidden: tuple[int, ...] = ()


@dataclass(frozen=True)
class Inference:
    """The sampling laws of gamma and of the curves. `use_t` is as the user gave it.

    `curve_df` is the largest df of a curve in a law that follows a choice.
    """

    spec: CovSpec
    use_t: bool | None
    constants: Sampling
    curves: Sampling
    clusters: tuple[int, ...]
    curve_df: float | None = None


@dataclass(frozen=True)
class SeriesChoice:
    """How a series fit's smoothness was settled."""

    criterion: str | None
    selection: Selection | None
    penalised: tuple[int, ...]


@dataclass(frozen=True)
class KernelChoice:
    """A kernel fit's window, the bandwidths tried, and the rows with widened windows."""

    window: Window
    attempts: tuple[Attempt, ...]
    thin: int = 0
    binned: bool = False
    wary: bool = False  # whether some w is rough in z


@dataclass(frozen=True)
class Efficiency:
    """How a feasible GLS fit modelled the variance, and what that gained.

    `names` and `levels` describe the variables that `effects` refer to. The ratios
    are of standard errors, to those of the first fit with `baseline` covariance.
    """

    known: bool
    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    effects: tuple[Effect, ...]
    edf: float
    mean: float
    baseline: str = ""
    constant_ratio: float = np.nan
    curve_ratio: float = np.nan


@dataclass(frozen=True)
class Fit:
    """Everything that summaries, curves and predictions need."""

    encoding: Encoding
    terms: tuple[Term, ...]
    nobs: int
    missing: int
    weightless: int
    weighted: bool
    surface: Surface
    inference: Inference
    choice: SeriesChoice | KernelChoice
    chosen: tuple[int, ...]  # the curves whose smoothness the data chose
    overview: Overview
    efficiency: Efficiency | None = None

    @property
    def estimated(self) -> Mask:
        """Mark the constant columns that were not dropped."""
        return self.surface.kept[: len(self.encoding.constants)]

    @property
    def param_names(self) -> list[str]:
        return [n for n, kept in zip(self.encoding.constants, self.estimated, strict=True) if kept]

    @property
    def dropped(self) -> list[str]:
        """List the dropped constant columns."""
        return [
            n for n, kept in zip(self.encoding.constants, self.estimated, strict=True) if not kept
        ]

    @property
    def df_resid(self) -> float:
        return self.nobs - sum(self.surface.edf)

    @property
    def use_t(self) -> bool:
        given = self.inference.use_t
        return self.inference.spec.kind == "nonrobust" if given is None else bool(given)

    @property
    def df_inference(self) -> float:
        """Return the degrees of freedom of t and F tests."""
        inference = self.inference
        if inference.clusters and inference.spec.df_correction:
            return min(inference.clusters) - 1.0
        return self.df_resid

    @property
    def t_df(self) -> float | None:
        """Return the degrees of freedom of intervals, or None for the normal law."""
        return self.df_inference if self.use_t else None

    @property
    def band_df(self) -> float | None:
        """Return the degrees of freedom of uniform bands, or None for the normal law.

        A standard error at one z rests on the rows near it, about n / df of them.
        Its noise matters in the far tail that a band reaches.
        """
        inference = self.inference
        if not inference.curve_df or inference.spec.kind == "nonrobust":
            return self.t_df
        return min(2 * self.nobs / inference.curve_df, self.df_inference)

    def detached(self) -> "Fit":
        """Return the estimates alone, light enough to send to a worker."""
        return replace(self, overview=Overview())

    def without_data(self) -> "Fit":
        """Return the fit with all that it may yet need from its rows."""
        layouts = self.surface.layout, self.inference.curves.layout
        return replace(self, overview=self.overview.frozen(layouts))


@dataclass(frozen=True)
class Live:
    """A fit's rows. A `variance` for each row replaces the sample's own weights."""

    sample: Sample
    variance: Source[Floats] | None = None
    estimate: Estimate | None = None
    window: Window | None = None

    @cached_property
    def problem(self) -> Problem:
        problem = self.sample.problem
        if self.variance is None:
            return problem
        rows = problem.source.map(lambda rows, v: replace(rows, weights=1 / v), self.variance)
        return problem.with_source(rows)

    @cached_property
    def profile(self) -> Profile:
        assert self.window is not None
        return fit_profile(prepare_arrays(self.problem), self.window)


def finished(
    live: Live,
    surface: Surface,
    inference: Inference,
    choice: SeriesChoice | KernelChoice,
    chosen: tuple[int, ...],
) -> Fit:
    """Put estimates together with the facts of their sample."""
    sample = live.sample
    return Fit(
        sample.encoding,
        sample.problem.terms,
        sample.problem.nobs,
        sample.missing,
        sample.weightless,
        sample.request.weights is not None,
        surface,
        inference,
        choice,
        chosen,
        Overview(live.problem),
    )
