"""Score any library's estimates by one dense Gaussian density, which none of them uses."""

import warnings

import numpy as np
from scipy import linalg

from bench.workloads import Workload

MISS = 0.01


def _expand(plain: np.ndarray, seasonal: np.ndarray, period: int) -> np.ndarray:
    return np.convolve(
        np.r_[1, plain], np.r_[1, np.kron(seasonal, np.arange(1, period + 1) == period)]
    )


def _loglik(job: Workload, y: np.ndarray, estimate: np.ndarray) -> float:
    (p, d, q), (P, D, Q, period) = job.order, job.seasonal
    ar, ma, sar, sma, mean = np.split(estimate, np.cumsum([p, q, P, Q]))
    for lag in [1] * d + [period] * D:
        y = y[lag:] - y[:-lag]
    if max(np.abs(np.roots(np.r_[1, -part])).max(initial=0) for part in (ar, sar)) >= 1:
        return -np.inf
    ar, ma = _expand(-ar, -sar, period), _expand(ma, sma, period)
    size = max(len(ar) - 1, len(ma))
    move, load = np.eye(size, k=1), np.pad(ma, (0, size - len(ma)))
    move[: len(ar) - 1, 0] = -ar[1:]
    column, gamma = linalg.solve_discrete_lyapunov(move, np.outer(load, load), "direct")[:, 0], []
    for _ in y:
        gamma.append(column[0])
        column = move @ column
    factor = linalg.cholesky(linalg.toeplitz(gamma), lower=True)
    white = linalg.solve_triangular(factor, y - mean, lower=True)
    return (
        -len(y) / 2 * np.log(2 * np.pi * np.e * np.mean(white**2)) - np.log(np.diag(factor)).sum()
    )


def logliks(job: Workload, estimates: np.ndarray) -> np.ndarray:
    """At each estimate, with its best sigma2; minus infinity for a failed fit."""
    result = np.full(len(estimates), -np.inf)
    for j, (y, estimate) in enumerate(zip(job.series, estimates, strict=True)):
        try:
            with warnings.catch_warnings(action="ignore"):
                result[j] = _loglik(job, y, estimate)
        except ValueError:  # Also NumPy's LinAlgError.
            continue
    return result


def misses(found: np.ndarray, best: np.ndarray) -> str:
    return f"{np.mean(~(found >= best - MISS)):.1%}"
