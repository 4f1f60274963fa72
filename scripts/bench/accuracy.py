"""Forecast accuracy on the M1, M3 and Tourism competitions, beside statsforecast's models."""

import time
import warnings
from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np

from bench.libraries import CORES
from bench.measure import table
from bench.workloads import competition

PERIODS = {"yearly": 1, "quarterly": 4, "monthly": 12, "other": 1}
COLLECTIONS = ("M1", "M3", "Tourism")
OURS = ("auto", "ensemble")
THEIRS = ("AutoARIMA", "AutoETS", "Theta")


def _scores(series: list[Any], period: int, forecasts: np.ndarray) -> np.ndarray:
    """(series, 3): MASE, MSIS and coverage, from the means and the ends of the 95% intervals."""
    (mean, lower, upper), actual = forecasts, np.array([s.xx for s in series], float)
    naive = np.array([[np.abs(np.subtract(s.x[period:], s.x[:-period])).mean()] for s in series])
    outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    each = np.abs(actual - mean) / naive, (upper - lower + outside * 2 / 0.05) / naive, outside == 0
    return np.mean(each, 2).T


def _ours(name: str, series: list[Any], period: int) -> np.ndarray:
    import jarma

    fit = getattr(jarma, name)([np.asarray(s.x, float) for s in series], period, progress=False)
    ahead = fit.forecast(len(series[0].xx), level=95)
    return np.array([ahead.mean, ahead.lower, ahead.upper])


def _theirs(name: str, series: list[Any], period: int) -> np.ndarray:
    import pandas as pd
    from statsforecast import StatsForecast, models

    frame = pd.concat(
        pd.DataFrame({"unique_id": j, "ds": range(len(s.x)), "y": np.asarray(s.x, float)})
        for j, s in enumerate(series)
    )
    model, fallback = getattr(models, name)(season_length=period), models.Naive()
    forecaster = StatsForecast([model], freq=1, n_jobs=CORES, fallback_model=fallback)
    found = forecaster.forecast(df=frame, h=len(series[0].xx), level=[95])
    columns = [name, f"{name}-lo-95", f"{name}-hi-95"]
    return found[columns].to_numpy().T.reshape(3, len(series), -1)


def _cells(scores: np.ndarray) -> str:
    mase, msis, coverage = scores.mean(0)
    return f"{mase:.3f} / {msis:.1f} / {coverage:.1%}"


def run(arguments: Namespace) -> None:
    """The peers get every nth series, so that a competition has about `--sample` of them."""
    warnings.simplefilter("ignore")
    peers = THEIRS if "statsforecast" in arguments.peers else ()
    rows, sampled, seconds = [], [], defaultdict[tuple[str, str], float](float)
    for collection in COLLECTIONS:
        whole, part = defaultdict[str, list[Any]](list), defaultdict[str, list[Any]](list)
        stride = max(len(competition(collection)) // arguments.sample, 1)
        for kind, period in PERIODS.items():
            if not (series := competition(collection, kind)):
                continue
            latest = {}
            for name in OURS:
                for state in ("first", "warm"):
                    began = time.perf_counter()
                    found = _ours(name, series, period)
                    latest[name] = time.perf_counter() - began
                    seconds[name, f"{collection} {state}"] += latest[name]
                whole[name].append(_scores(series, period, found))
                part[name].append(whole[name][-1][::stride])
            for name in peers:
                some = series[::stride]
                part[name].append(_scores(some, period, _theirs(name, some, period)))
            cells = [_cells(whole[name][-1]) for name in OURS]
            ratio = f"{latest['ensemble'] / latest['auto']:.1f}"
            rows.append([f"{collection} {kind}", len(series), *cells, ratio])
        for scores, into, label in (
            (whole, rows, f"**{collection}**"),
            (part, sampled, collection),
        ):
            joined = [np.concatenate(parts) for parts in scores.values()]
            into.append([label, len(joined[0]), *map(_cells, joined)])
        alone, together = (seconds[name, f"{collection} warm"] for name in OURS)
        rows[-1].append(f"{together / alone:.2f}")
    table(["MASE / MSIS / coverage", "Series", *OURS, "Warm time, as a ratio"], rows)
    table(["On a sample", "Series", *OURS, *peers], sampled)
    times = [
        [f"`{name}`", *(f"{x:.0f}" for (k, _), x in seconds.items() if k == name)] for name in OURS
    ]
    table(["Seconds to fit and forecast", *dict.fromkeys(job for _, job in seconds)], times)
