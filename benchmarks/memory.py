"""Peak memory of many jobs at two sizes, and the cost of refusing inputs that are past a limit.

    python benchmarks/memory.py [peaks] [limits] [--rows N] [--only WORD ...]

A peak is what tracemalloc sees beyond the user's frame, so it counts the model's copy of that
frame. The refusals run under a cap of 2 GB on the address space, which Linux enforces.
"""

import argparse
import multiprocessing
import os
import resource
import time
import warnings

import numpy as np
import pandas as pd
from montecarlo import header, row
from timing import peak

from plvc import PLVC, PLVCError, PLVCWarning

CAP = 2 * 10**9  # bytes
YEARS = 10
GROWTH = 4  # the larger sample has this many times the rows, and the firms
FIXED = "y ~ w + vc(x + p, by=z, df=30)"
AUTOMATIC = "y ~ w + vc(x + p, by=z)"
NARROW = "y ~ w + vc(x, by=z, df=5)"
COUNTS = "events ~ w + vc(x + p, by=z, df=10)"
DRAWS = {"n_boot": 19, "seed": 0, "progress": False}


def simulate(rows):
    """Return a panel of firms, which lie in two regions. Trades and towns cut across firms."""
    rng = np.random.default_rng(0)
    w, x, q, error = rng.normal(size=(4, rows))
    z = rng.uniform(0, 2, rows)
    predictor = 0.5 * w + np.cos(z) + 0.3 * x * np.sin(3 * z)
    data = pd.DataFrame({"w": w, "x": x, "z": z, "q": q, "p": q + 0.5 * error})
    data["y"] = predictor + error
    data["events"] = rng.poisson(np.exp(predictor))
    data["firm"] = np.arange(rows) // YEARS
    data["year"] = np.arange(rows) % YEARS
    data["region"] = data["firm"] % 2
    data["trade"] = rng.integers(300, size=rows)
    data["town"] = rng.integers(5000, size=rows)
    return data


def fit(data, formula, cov_type=None, family=None, **cov_kwds):
    return PLVC.from_formula(formula, data, family=family).fit(cov_type, cov_kwds or None)


def many_levels(data):
    """Test a curve with 51 levels on 480 firms, however many rows there are."""
    data = data.assign(firm=data.index % 480, year=data.index // 480 % 51)
    return fit(data, "y ~ w + vc(0 + x, by=C(year)) | firm").summary()


JOBS = {
    "df=30, and summary()": lambda d: fit(d, FIXED).summary(),
    "df=30, HC3": lambda d: fit(d, FIXED, "HC3"),
    "df=30, firms and years": lambda d: fit(d, FIXED + " | firm + year").summary(),
    "automatic": lambda d: fit(d, AUTOMATIC).summary(),
    "automatic, firms and years": lambda d: fit(d, AUTOMATIC + " | firm + year").summary(),
    "automatic, 2 clusters": lambda d: fit(d, AUTOMATIC, "cluster", groups="region"),
    "automatic, instruments": lambda d: fit(d, AUTOMATIC + " | p ~ q").summary(),
    "df=30, instruments, first stage": lambda d: fit(d, FIXED + " | p ~ q").first_stage,
    "Poisson, firms": lambda d: fit(d, COUNTS + " | firm", family="poisson"),
    "efficient()": lambda d: fit(d, FIXED).efficient(),
    "get_prediction()": lambda d: fit(d, FIXED).get_prediction(d),
    "margins()": lambda d: fit(d, FIXED).margins().summary_frame(),
    "HAC": lambda d: fit(d, FIXED, "HAC", maxlags=3),
    "panel HAC, 2 units": lambda d: fit(d, FIXED, "hac-panel", groups="region", maxlags=3),
    "two ways, firms and regions": lambda d: fit(d, FIXED, "cluster", groups=["firm", "region"]),
    "summary(), 480 firms, 51 levels": many_levels,
    "jackknife by firm, 300 crossing levels": lambda d: fit(
        d, NARROW + " | firm + trade", "cluster-jk", groups="firm"
    ),
    "jackknife, 2 clusters, 300 crossing levels": lambda d: fit(
        d, NARROW + " | firm + trade", "cluster-jk", groups="region"
    ),
    "bootstrap by firm": lambda d: fit(d, FIXED + " | firm").test_constancy(**DRAWS),
    "bootstrap, 2 clusters": lambda d: fit(d, FIXED, "cluster", groups="region").test_constancy(
        **DRAWS
    ),
    "bootstrap, two ways": lambda d: fit(
        d, FIXED, "cluster", groups=["year", "region"]
    ).test_constancy(**DRAWS),
}


def peak_megabytes(job, data):
    return peak(lambda: job(data)) / 1e6


def chosen(table, words):
    return {name: job for name, job in table.items() if not words or any(w in name for w in words)}


def peaks(rows, words):
    small = simulate(rows // GROWTH)
    large = simulate(rows)
    added_rows = len(large) - len(small)
    bytes_in_a_row = large.memory_usage().sum() / rows
    print(f"\nThe frame has {bytes_in_a_row:.0f} bytes a row.")
    header("job", f"MB, {len(small):,} rows", f"MB, {rows:,} rows", "bytes for each added row")
    for name, job in chosen(JOBS, words).items():
        at_small = peak_megabytes(job, small)
        at_large = peak_megabytes(job, large)
        slope = 1e6 * (at_large - at_small) / added_rows
        row(name, f"{at_small:.0f}", f"{at_large:.0f}", f"{slope:.0f}")


def refusals(data):
    """Map each input that is past a limit to a call that gives it."""
    res = fit(data, NARROW)
    numbered = data.iloc[:9_000].assign(row=np.arange(9_000))
    eleven = " + ".join(f"I(x ** {power})" for power in range(1, 12))

    def formula(right_side, frame=data):
        return lambda: fit(frame, "y ~ " + right_side)

    return {
        "df=1001": formula("vc(x, by=z, df=1001)"),
        "df=10**9": formula("vc(x, by=z, df=10**9)"),
        "a million knots": formula("vc(x, by=z, knots=np.linspace(0.1, 1.9, 10**6))"),
        "a power series of 31 terms": formula("vc(x, by=z, df=31, basis='power')"),
        "degree=11": formula("vc(x, by=z, df=20, degree=11)"),
        "a billion candidates": formula("vc(x, by=z, df=range(4, 10**9))"),
        "columns: 12 curves of df=1000": formula(f"vc({eleven}, by=z, df=1000)"),
        "columns: a surface of df=1000": formula("vc(x, by=[z, q], df=1000)"),
        "columns: C(firm)": formula("C(firm) + vc(x, by=z, df=5)"),
        "columns: C(trade):C(town)": formula("C(trade):C(town) + vc(x, by=z, df=5)"),
        "columns: vc(C(town), df=5)": formula("vc(C(town), by=z, df=5)"),
        "columns: by=C(firm)": formula("vc(x, by=C(firm))"),
        "columns: instruments C(firm)": formula("vc(p, by=z, df=5) | p ~ C(firm)"),
        "columns: instruments vc(C(town))": formula(
            "vc(p, by=z, df=5) | p ~ vc(C(town), by=z, df=5)"
        ),
        "columns: a test's C(firm)": lambda: res.spec_test("y ~ C(firm)"),
        "columns: as many as the rows": formula("C(row) + vc(x, by=z, df=5)", numbered),
        "penalised: vc(C(town % 1500))": formula("vc(C(town % 1500), by=z)"),
        "penalised: vc(C(trade) * x)": formula("vc(C(trade) * x, by=z)"),
        "penalised: by=[z, C(trade)]": formula("vc(x, by=[z, C(trade)])"),
        "variance: C(firm)": lambda: res.efficient("C(firm)"),
        "a kernel in 5 indexes": lambda: PLVC.from_formula(
            "y ~ vc(x, by=[z, q, p, w, events])", data
        ).fit_profile(),
        "a billion draws": lambda: res.test_constancy(n_boot=10**9),
    }


def outcome_of(call):
    try:
        call()
    except PLVCError as error:
        is_about_size = "limit" in str(error) or "Too few rows" in str(error)
        return str(error)[:60] + "..." if is_about_size else f"OTHER ERROR: {error}"
    except MemoryError:
        return "OUT OF MEMORY"
    return "NOT REFUSED"


def limits(rows, words):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", PLVCWarning)
    header(f"input, on {rows:,} rows", "CPU seconds", "outcome")
    for name, call in chosen(refusals(simulate(rows)), words).items():
        start = time.process_time()
        outcome = outcome_of(call)
        row(name, f"{time.process_time() - start:.2f}", outcome)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["peaks", "limits"], help="peaks, limits")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--only", nargs="+", default=[], help="words in the names of some rows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", PLVCWarning)
    if "peaks" in arguments.tables:
        peaks(arguments.rows, arguments.only)
    if "limits" in arguments.tables:
        # A new process, so that the cap counts nothing that the peaks left behind. Arrow's own
        # allocator would reserve a gigabyte of addresses that it never uses.
        os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
        process = multiprocessing.get_context("spawn").Process(
            target=limits, args=(arguments.rows, arguments.only)
        )
        process.start()
        process.join()
        raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
