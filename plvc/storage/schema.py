"""The saved format: for each record, its tag and the keys of its fields, in their order.

The tags and keys are the format, so records and fields can be renamed freely. A "-" is a field
that is not saved. A new last field with a default needs a key here, and no new format.
"""

from plvc import contract
from plvc.data import sample, table
from plvc.design import basis, lstsq, problem, source
from plvc.estimators import instruments, kernel, series
from plvc.fitting import contrasts, descriptives, fit, tables
from plvc.formula import encoding, expressions, options, parse, scope, times, transforms
from plvc.inference import covariance
from plvc.smoothing import local, variance
from plvc.storage import objects

FORMAT = 2

SCHEMA: dict[str, tuple[type, str]] = {
    "absorbed": (basis.Absorbed, "tables df share"),
    "absorbed effect": (encoding.Effect, "codes levels cells"),
    "calendar": (encoding.Calendar, "unit origin step"),
    "instruments": (
        problem.Instruments,
        "endogenous_columns endogenous_indexes variables columns indexes written terms names text",
    ),
    "axis": (contract.Axis, "name parts by_degree"),
    "candidate": (contract.Candidate, "sizes value ssr barred"),
    "coefficient": (encoding.Coefficient, "names term indexes extrapolate"),
    "combination": (contrasts.Combination, "constants curves offset orders baselines"),
    "baseline": (contrasts.Baseline, "sign orders fixed averaged"),
    "table rows": (tables.Estimates, "names values covariance support"),
    "covariance": (
        covariance.CovSpec,
        "kind dependence use_correction df_correction scale lag_zero",
    ),
    "dependence": (contract.Dependence, "ways lags periods"),
    "description": (
        contract.Description,
        "method notes - remarks chosen shrunk search bandwidth interpolated curve_df centred "
        "criterion",
    ),
    "effect": (variance.Effect, "index places values"),
    "efficiency": (
        fit.Efficiency,
        "known names levels effects edf mean baseline constant_ratio curve_ratio pairs",
    ),
    "encoding": (
        encoding.Encoding,
        "formula response response_name factors columns indexes coefficients scope "
        "effects difference own instruments",
    ),
    "estimate": (
        contract.Estimate,
        "estimator description layout coef kept edf ssr null curve_null influence "
        "for_constants for_curves hidden effects within_tss",
    ),
    "expression": (
        expressions.Expression,
        "code source columns calls reads fills compares fingerprint",
    ),
    "factor": (encoding.Factor, "expression learned levels time rounded"),
    "fit": (
        fit.Fit,
        "encoding terms nobs missing weightless weighted estimate inference overview "
        "efficiency variance - lone",
    ),
    "formula": (
        parse.Formula,
        "text response constant varying labels - effects difference endogenous instruments",
    ),
    "in memory": (source.InMemory, "value"),
    "index": (encoding.Index, "name code levels time"),
    "inference": (fit.Inference, "spec use_t constants curves clusters corrected tests centred"),
    "influence": (
        contract.Influence,
        "layout coef null bread root scores edf variance gram bias leave_out tolerance "
        "absorbed for_tests hat",
    ),
    "kernel": (kernel.Kernel, "window search debias_gamma"),
    "layout": (basis.Layout, "parts absorbed"),
    "learned": (transforms.Learned, "state"),
    "levels": (basis.Levels, "index size skip"),
    "null space": (lstsq.NullSpace, "directions scale"),
    "options": (options.Options, "df degree knots basis extrapolate"),
    "overview": (descriptives.Descriptives, "- known"),
    "part": (basis.Part, "column margins varying"),
    "power": (basis.Power, "index low high size"),
    "problem": (
        problem.Problem,
        "source nobs template terms levels index_names names effects undifferenced instruments",
    ),
    "regression scores": (contract.RegressionScores, "layout coef smoother"),
    "request": (sample.Request, "formula table missing weights groups"),
    "rows": (source.Rows, "y x z weights groups start effects time before"),
    "sample": (
        sample.Sample,
        "request encoding problem keep counts missing weightless - involved lone",
    ),
    "sampling": (covariance.Sampling, "layout coef loadings signs null omitted"),
    "scope": (scope.Scope, "values"),
    "search": (contract.Search, "size criterion axes candidates chosen exact_rows confounded"),
    "series": (series.Series, "criterion search"),
    "smoothness": (problem.Smoothness, "df degree knots basis"),
    "spline": (basis.Spline, "index low high interior degree"),
    "stored": (objects.Stored, "module payload python attribute"),
    "table": (table.Table, "frame full_index positions whole - -"),
    "term": (problem.Term, "parts indexes smoothness"),
    "time scale": (times.TimeScale, "duration zone"),
    "two stage": (instruments.TwoStage, "criterion gmm"),
    "varying": (parse.Varying, "terms by options -"),
    "window": (local.Window, "kernel bandwidth degree"),
}
