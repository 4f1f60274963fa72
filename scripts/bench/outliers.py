"""Outliers: false alarms and power in simulations, and what the search costs on real series."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.signal import lfilter

import jarma
from bench.measure import table
from bench.workloads import AIRLINE, build

_YEAR = np.r_[1, np.zeros(11)]
_MODELS = {
    "White noise": ([(0, 0, 0)], [1], [1]),
    "AR(1) at 0.8": ([(1, 0, 0)], [1], [1, -0.8]),
    "Random walk": ([(0, 1, 0)], [1], [1, -1]),
    "ARIMA(0,1,1) at -0.6": ([(0, 1, 1)], [1, -0.6], [1, -1]),
    "Airline": (
        AIRLINE,
        np.convolve([1, -0.4], [*_YEAR, -0.6]),
        np.convolve([1, -1], [*_YEAR, -1]),
    ),
}
"""The orders, and the MA and AR polynomials."""
_DECAYS = {"spike": 0.0, "shift": 1.0, "temporary": 0.7}
_SIZES = (3, 5, 7)
_LENGTHS = (30, 100, 250)
_LENGTH = 100
_REPEATS = 5


def _simulated(rng: np.random.Generator, name: str, count: int, n: int) -> np.ndarray:
    _, ma, ar = _MODELS[name]
    return lfilter(ma, ar, rng.normal(size=(count, n + 100)))[:, -n:]


def _outliers(y: np.ndarray, name: str) -> Any:
    fit = jarma.fit(y, *_MODELS[name][0], outliers=True, progress=False)
    return fit.to_frame("outliers", "pandas")


def _false_alarms(rng: np.random.Generator, count: int) -> None:
    rows = []
    for name in _MODELS:
        found = (_outliers(_simulated(rng, name, count, n), name) for n in _LENGTHS)
        rows.append([name, *(f"{frame.unique_id.nunique() / count:.1%}" for frame in found)])
    table(["Clean series with an outlier", *(f"{n} values" for n in _LENGTHS)], rows)


def _power(rng: np.random.Generator, count: int) -> None:
    rows = []
    for name in _MODELS:
        row = [name]
        for kind, decay in _DECAYS.items():
            shares = []
            for size in _SIZES:
                steps = rng.integers(_LENGTH // 5, 4 * _LENGTH // 5, count)
                elapsed = np.arange(_LENGTH) - steps[:, None]
                effect = size * (elapsed >= 0) * decay ** np.abs(elapsed)
                frame = _outliers(_simulated(rng, name, count, _LENGTH) + effect, name)
                right = (frame.kind == kind) & (frame.ds == steps[frame.unique_id.to_numpy(int)])
                shares.append(f"{right.sum() / count:.0%}")
            row.append(", ".join(shares))
        rows.append(row)
    sizes = ", ".join(map(str, _SIZES))
    table([f"Right step and kind, at {sizes} sigma", *map(str.capitalize, _DECAYS)], rows)


def _cost() -> None:
    series, rows = build("airline").series, []
    for name, orders in {"Airline": AIRLINE, "ARIMA(1,1,1)": [(1, 1, 1)]}.items():
        seconds = np.empty((_REPEATS, 2))
        for repeat, searched in np.ndindex(seconds.shape):
            began = time.perf_counter()
            fit = jarma.fit(series, *orders, outliers=bool(searched), progress=False)
            seconds[repeat, searched] = time.perf_counter() - began
        (plain, whole), frame = seconds.min(0), fit.to_frame("outliers", "pandas")
        counts = frame.unique_id.nunique(), len(frame)
        rows.append([name, f"{plain:.2f}", f"{whole:.2f}", f"{whole / plain:.1f}x", *counts])
    header = ["Plain (s)", "With outliers", "Ratio", "Series with any", "Outliers"]
    table([f"{len(series):,} M3 monthly series", *header], rows)


def run(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    _false_alarms(rng, 2 * arguments.sample)
    _power(rng, arguments.sample // 2)
    _cost()
