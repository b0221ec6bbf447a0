"""Fit Parquet files on two workers of 1 GB each; fit again, stopping one part-way."""

import argparse
import resource
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from montecarlo import header, row

from plvc import PLVC

FILE_ROWS = 1_000_000
FIRMS = 100_000  # each has rows in every file
STOP_SHARE = 0.72  # of the second fit's tasks are done when a worker is stopped
MODELS = {
    "automatic": {"formula": "y ~ w + vc(x1 + x2, by=z)"},
    "firms": {"formula": "y ~ w + vc(x1 + x2, by=z, df=10) | firm"},
    "poisson": {"formula": "events ~ w + vc(x1 + x2, by=z, df=10)", "family": "poisson"},
}
COLUMNS = [
    "model",
    "rows",
    "workers' CPU seconds",
    "seconds",
    "with a worker stopped",
    "worker peak MB",
    "differs by",
]


@dataclass(frozen=True)
class Answer:
    seconds: float
    nobs: float
    numbers: np.ndarray  # gamma, its error, and three values of a curve


def write(folder, number):
    rng = np.random.default_rng(number)
    w, x1, x2, error = rng.normal(size=(4, FILE_ROWS))
    z = rng.uniform(0, 2, FILE_ROWS)
    predictor = 0.5 * w + np.cos(z) + 0.3 * x1 * np.sin(3 * z) + 0.2 * x2 * z
    data = pd.DataFrame({"w": w, "x1": x1, "x2": x2, "z": z})
    data["firm"] = rng.integers(FIRMS, size=FILE_ROWS, dtype=np.int32)
    data["y"] = predictor + error
    data["events"] = rng.poisson(np.exp(predictor)).astype(np.int32)
    data.to_parquet(Path(folder) / f"{number:04}.parquet", compression=None)


def answer(folder, model):
    start = time.perf_counter()
    res = PLVC.from_formula(data=dd.read_parquet(folder), **MODELS[model]).fit()
    numbers = np.array([res.bse["w"], *res.conf_int().loc["w"], *res.curves["x1"]([0.5, 1.0, 1.5])])
    return Answer(seconds=time.perf_counter() - start, nobs=res.nobs, numbers=numbers)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def two_workers():
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


def stop_a_worker(cluster, at_transition):
    """Wait until the scheduler has got so far, which unlike a time does not depend on the load."""
    while cluster.scheduler.transition_counter < at_transition:
        time.sleep(0.02)
    # Closing the nanny ends its worker without handing over its results.
    nanny = next(iter(cluster.workers.values()))
    cluster.sync(nanny.close)


def compare(folder, model):
    with two_workers() as cluster, Client(cluster) as client:
        whole = answer(folder, model)
        work = sum(client.run(processor_seconds).values())
        peak = max(client.run(peak_megabytes).values())

        transitions = cluster.scheduler.transition_counter
        stop_at = (1 + STOP_SHARE) * transitions
        threading.Thread(target=stop_a_worker, args=(cluster, stop_at), daemon=True).start()
        interrupted = answer(folder, model)
        peaks_left = client.run(peak_megabytes)

    gap = np.abs(interrupted.numbers / whole.numbers - 1).max()
    row(
        model,
        f"{whole.nobs:,.0f}",
        f"{work:.0f}",
        f"{whole.seconds:.0f}",
        f"{interrupted.seconds:.0f}",
        f"{max(peak, *peaks_left.values()):.0f}",
        f"{gap:.0e}",
    )
    assert len(peaks_left) == 1, "no worker was stopped"
    assert gap < 1e-8


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--millions", type=int, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(arguments.millions):
            write(folder, number)
        header(*COLUMNS)
        for model in arguments.models:
            compare(folder, model)


if __name__ == "__main__":
    main()
