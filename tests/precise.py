"""The likelihood in 80-digit arithmetic, for parameters where a dense density loses digits."""

import math
from decimal import Decimal, localcontext

import numpy as np


def _expand(plain, seasonal, period):
    spread = [Decimal(0)] * (len(seasonal) * period)
    spread[period - 1 :: period] = map(Decimal, seasonal)
    return np.convolve([Decimal(1), *map(Decimal, plain)], [Decimal(1), *spread])


def _acvf(ar, ma, n):
    """Brockwell and Davis's second method: a linear system, then the AR recursion."""
    p, psi = len(ar) - 1, []
    for j in range(len(ma)):
        psi.append(ma[j] - sum(ar[k] * psi[j - k] for k in range(1, min(j, p) + 1)))
    rhs = [sum(a * b for a, b in zip(ma[k:], psi, strict=False)) for k in range(n + p)]
    system = np.full((p + 1, p + 2), Decimal(0))
    for k in range(p + 1):
        system[k, -1] += rhs[k]
        for j in range(p + 1):
            system[k, abs(k - j)] += ar[j]
    for k in range(p + 1):
        pivot = k + np.argmax(np.abs(system[k:, k]))
        system[[k, pivot]] = system[[pivot, k]]
        row = system[k] / system[k, k]
        system = system - np.outer(system[:, k], row)
        system[k] = row
    gamma = list(system[:, -1])
    for k in range(p + 1, n):
        gamma.append(rhs[k] - sum(ar[j] * gamma[k - j] for j in range(1, p + 1)))
    return np.array(gamma)


def loglik(params, y, period=1):
    """Durbin-Levinson on a stationary series with no gaps."""
    with localcontext(prec=80):
        ar = _expand(-params.ar, -params.sar, period)
        gamma = _acvf(ar, _expand(params.ma, params.sma, period), len(y) + 1)
        x = np.array([Decimal(v) - Decimal(float(params.mean)) for v in y])
        weights, variance, total = x[:0], gamma[0] * Decimal(float(params.sigma2)), 0.0
        relative = gamma[0]
        for t in range(len(y)):
            error = x[t] - sum(weights * x[:t][::-1])
            total -= (math.log(2 * math.pi * float(variance)) + float(error**2 / variance)) / 2
            pacf = (gamma[t + 1] - sum(weights * gamma[t:0:-1])) / relative
            weights = np.append(weights - pacf * weights[::-1], pacf)
            variance, relative = variance * (1 - pacf**2), relative * (1 - pacf**2)
        return total
