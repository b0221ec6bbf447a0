"""Fit Parquet files on two workers of 1 GB each; fit again, stopping one part-way."""

import argparse
import resource
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from montecarlo import header, row
from speed import MILLION, fit, gamma, sample


def write(folder, number):
    sample(MILLION, number).to_parquet(Path(folder) / f"{number:04}.parquet", compression=None)


def answer(folder):
    start, res = time.perf_counter(), fit(dd.read_parquet(folder))
    numbers = [*gamma(res), *res.curves["x1"]([0.5, 1.0, 1.5])]
    return time.perf_counter() - start, res.nobs, numbers


def most_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=100)
    count = parser.parse_args().millions
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write, [folder] * count, range(count)))
        header("run", "rows", "seconds", "γ", "workers left", "worker peak MB", "differs by")

        def report(label, seconds, nobs, numbers, reference):
            peaks = client.run(most_memory).values()
            gap = np.abs(np.divide(numbers, reference) - 1).max()
            cells = f"{nobs:,.0f}", f"{seconds:.0f}", f"{numbers[0]:.6f}"
            row(label, *cells, len(peaks), f"{max(peaks):.0f}", f"{gap:.0e}")
            assert gap < 1e-8

        whole = answer(folder)
        report("two workers", *whole, whole[2])
        # Closing the nanny ends its worker without handing over its results.
        nanny = next(iter(cluster.workers.values()))
        threading.Timer(0.7 * whole[0], lambda: cluster.sync(nanny.close)).start()
        report("one stopped part-way", *answer(folder), whole[2])


if __name__ == "__main__":
    main()
