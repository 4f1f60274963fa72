"""jarma against itself: what gaps cost, and how far the default is from a long search."""

import time
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

import jarma
from bench.measure import table
from bench.workloads import BATCHES, Workload, build, competition, hourly

_RUGGED = [
    ("monthly", (2, 1, 2), (0, 0, 0, 0)),
    ("monthly", (3, 1, 3), (0, 0, 0, 0)),
    ("quarterly", (5, 1, 0), (2, 0, 0, 4)),
    ("monthly", (2, 0, 1), (1, 1, 1, 12)),
]


def _seconds(job: Workload) -> float:
    began = time.perf_counter()
    if job.order is None:
        jarma.auto(job.series, job.seasonal[3], progress=False)
    else:
        jarma.fit(job.series, job.order, job.seasonal, progress=False)
    return time.perf_counter() - began


def _warm(*jobs: Workload) -> np.ndarray:
    """Median seconds a series. The jobs take turns, so that a machine's slow spells fall on all."""
    times: list[list[float]] = []
    while len(times) < 4 or np.sum(times[1:]) < 10:
        times.append([_seconds(job) for job in jobs])
    return np.median(times[1:], 0) / [len(job.series) for job in jobs]


def _holed(job: Workload, count: int | None) -> Workload:
    """`count` values of each series go missing, or else each with a chance of 5%."""
    rng, series = np.random.default_rng(1), [y.copy() for y in job.series]
    for y in series:
        y[rng.choice(len(y), count or rng.binomial(len(y), 0.05), replace=False)] = np.nan
    return replace(job, series=series)


def gaps(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    monthly = build("airline")
    jobs = {name: build(name) for name in BATCHES}
    jobs["auto"] = replace(monthly.take(monthly.sample(arguments.sample // 2)), order=None)
    jobs["hourly"] = hourly()
    rows = []
    for name in (name for name in jobs if name in (arguments.only or jobs)):
        whole, holed = _warm(jobs[name], _holed(jobs[name], 10 if name == "hourly" else None))
        rows.append([name, f"{1e3 * whole:.3g}", f"{1e3 * holed:.3g}", f"{holed / whole:.1f}x"])
    table(["ms a series", "Without gaps", "With gaps", "Ratio"], rows)


def starts(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    rows, shares = [], []
    for kind, order, seasonal in _RUGGED:
        share = []
        for names in (["M3"], ["M1", "Tourism"]):
            series = [np.asarray(s.x, float) for name in names for s in competition(name, kind)]
            job = (whole := Workload(series, order)).take(whole.sample(arguments.sample))
            default, long = (
                jarma.fit(job.series, order, seasonal, starts=count, progress=False).loglik
                for count in (None, 32)
            )
            share.append(np.mean(long - default > 0.01))
        shares.append(share)
        rows.append([f"{order}{seasonal if seasonal[3] else ''}", *(f"{s:.1%}" for s in share)])
    rows.append(["Mean", *(f"{share:.1%}" for share in np.mean(shares, 0))])
    table(["Over 0.01 below `starts=32`", "M3", "M1 and Tourism"], rows)
