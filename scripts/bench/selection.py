"""Automatic order selection: accuracy against R's auto.arima, and speed against statsforecast."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from bench.measure import measure, table
from bench.workloads import Workload, competition, reference

PERIODS = {"yearly": 1, "quarterly": 4, "monthly": 12, "other": 1}


def _scores(series: list[Any], period: int) -> np.ndarray:
    """MASE and the coverage of the 95% interval, for each series."""
    import jarma

    training, actual = [np.asarray(s.x, float) for s in series], np.array([s.xx for s in series])
    with warnings.catch_warnings(action="ignore"):
        ahead = jarma.auto(training, period, progress=False).forecast(actual.shape[1], level=95)
    naive = np.array([np.abs(y[period:] - y[:-period]).mean() for y in training])
    inside = (ahead.lower <= actual) & (actual <= ahead.upper)
    return np.stack([np.abs(actual - ahead.mean).mean(1) / naive, inside.mean(1)], 1)


def accuracy() -> float:
    """Returns the seconds for all of M3, with import, compilation and forecasts."""
    theirs = {
        r["series"]: (float(r["mase"]), float(r["cover95"])) for r in reference("m3_auto_arima.csv")
    }
    groups, began = {kind: competition("M3", kind) for kind in PERIODS}, time.perf_counter()
    scores = {kind: _scores(series, PERIODS[kind]) for kind, series in groups.items()}
    seconds = time.perf_counter() - began
    groups["all"] = [s for group in groups.values() for s in group]
    scores["all"] = np.concatenate(list(scores.values()))
    rows = []
    for kind, series in groups.items():
        known = [j for j, s in enumerate(series) if s.sn in theirs]
        ours, r = scores[kind][known].mean(0), np.mean([theirs[series[j].sn] for j in known], 0)
        whole = f"{scores[kind][:, 0].mean():.3f}"
        rows.append(
            [
                kind,
                len(known),
                f"{ours[0]:.3f}",
                f"{r[0]:.3f}",
                f"{ours[1]:.1%}",
                f"{r[1]:.1%}",
                len(series),
                whole,
            ]
        )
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
        rows,
    )
    return seconds


def run(arguments: Namespace) -> None:
    cold, rows, totals = accuracy(), [], np.zeros(2)
    for kind, period in PERIODS.items():
        job = Workload(
            [np.asarray(s.x, float) for s in competition("M3", kind)], None, (0, 0, 0, period)
        )
        sample = job.take(job.sample(len(job.series) * arguments.sample // 4000))
        ours = measure("jarma", job)
        theirs = measure("statsforecast", sample) if "statsforecast" in arguments.peers else None
        each = np.array(
            [ours.warm / len(job.series), theirs.warm / len(sample.series) if theirs else np.nan]
        )
        rows.append(
            [
                kind,
                f"{1e3 * each[0]:.3g}",
                f"{1e3 * each[1]:.3g} ({len(sample.series)} series)",
                f"{each[1] / each[0]:.3g}x",
            ]
        )
        totals += each * len(job.series)
    rows.append(
        [
            "All of M3, warm (s)",
            f"{totals[0]:.3g}",
            f"{totals[1]:.3g} (scaled up)",
            f"{totals[1] / totals[0]:.3g}x",
        ]
    )
    rows.append(["The same, jarma cold (s)", f"{cold:.3g}", "", f"{totals[1] / cold:.3g}x"])
    table(["ms a series", "jarma", "statsforecast", "Ratio"], rows)
