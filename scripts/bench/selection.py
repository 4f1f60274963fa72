"""Automatic order selection: accuracy against R's auto.arima, and speed against statsforecast."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from bench.measure import measure, table
from bench.workloads import Workload, competition, reference

PERIODS = {"yearly": 1, "quarterly": 4, "monthly": 12, "other": 1}


def _select(series: list[Any], period: int) -> tuple[np.ndarray, float, float]:
    """MASE and 95% coverage for each series, then the seconds of a first and of a warm call."""
    began = time.perf_counter()
    import jarma

    training, actual = [np.asarray(s.x, float) for s in series], np.array([s.xx for s in series])
    with warnings.catch_warnings(action="ignore"):
        ahead = jarma.auto(training, period, progress=False).forecast(actual.shape[1], level=95)
        middle = time.perf_counter()
        jarma.auto(training, period, progress=False)
    seconds = middle - began, time.perf_counter() - middle
    naive = np.array([np.abs(y[period:] - y[:-period]).mean() for y in training])
    inside = (ahead.lower <= actual) & (actual <= ahead.upper)
    return np.stack([np.abs(actual - ahead.mean).mean(1) / naive, inside.mean(1)], 1), *seconds


def _accuracy(kind: str, series: list[Any], scores: np.ndarray) -> list[object]:
    theirs = {
        r["series"]: (float(r["mase"]), float(r["cover95"])) for r in reference("m3_auto_arima.csv")
    }
    known = [j for j, s in enumerate(series) if s.sn in theirs]
    ours, r = scores[known].mean(0), np.mean([theirs[series[j].sn] for j in known], 0)
    compared = [f"{ours[0]:.3f}", f"{r[0]:.3f}", f"{ours[1]:.1%}", f"{r[1]:.1%}"]
    return [kind, len(known), *compared, len(series), f"{scores[:, 0].mean():.3f}"]


def _statsforecast(series: list[Any], period: int, arguments: Namespace) -> tuple[float, int]:
    """Seconds a series, and the size of the sample."""
    job = Workload([np.asarray(s.x, float) for s in series], None, (0, 0, 0, period))
    sample = job.take(job.sample(max(len(series) * arguments.sample // 4000, 2)))
    found = measure("statsforecast", sample) if "statsforecast" in arguments.peers else None
    return found.warm / len(sample.series) if found else np.nan, len(sample.series)


def run(arguments: Namespace) -> None:
    everything, scores, accuracy, speed, totals = [], [], [], [], np.zeros(3)
    for kind, period in PERIODS.items():
        series = competition("M3", kind)
        found, cold, warm = _select(series, period)
        each, size = _statsforecast(series, period, arguments)
        everything += series
        scores.append(found)
        accuracy.append(_accuracy(kind, series, found))
        times = f"{1e3 * warm / len(series):.3g}", f"{1e3 * each:.0f} ({size} series)"
        speed.append([kind, *times, f"{each * len(series) / warm:.3g}x"])
        totals += warm, cold, each * len(series)
    accuracy.append(_accuracy("all", everything, np.concatenate(scores)))
    table(
        [
            "M3",
            "Series",
            "MASE",
            "R's MASE",
            "Coverage",
            "R's coverage",
            "All series",
            "Their MASE",
        ],
        accuracy,
    )
    for label, seconds in zip(
        ["All of M3, warm (s)", "The same, jarma cold (s)"], totals[:2], strict=True
    ):
        speed.append(
            [label, f"{seconds:.3g}", f"{totals[2]:.0f} (scaled up)", f"{totals[2] / seconds:.3g}x"]
        )
    table(["ms a series", "jarma", "statsforecast", "Ratio"], speed)
