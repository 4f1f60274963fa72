"""Bias, spread and interval coverage of each estimator. Prints the tables in docs/estimators.md
and docs/research.md. The series come from SciPy, not from jarma.

    python scripts/monte_carlo.py
"""

import warnings

import numpy as np
from scipy.signal import lfilter

import jarma

SERIES = 4000
RNG = np.random.default_rng(0)


def draw(n: int, ar: tuple[float, ...] = (), ma: tuple[float, ...] = ()) -> np.ndarray:
    noise = RNG.normal(size=(SERIES, n + 300))
    return lfilter([1, *ma], [1, *np.negative(ar)], noise)[:, -n:]


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def covers(intervals: np.ndarray, truth: float | np.ndarray) -> str:
    """A missing interval does not cover."""
    return f"{np.mean((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])):.1%}"


def estimators() -> None:
    header(
        "Model, n = 100", "Method", "Coefficient", "Bias", "Spread", "Wald coverage", "No estimate"
    )
    designs = {
        "AR(2): 1.0, -0.3": ((1.0, -0.3), (), "ar1", ["yule-walker", "burg"]),
        "ARMA(1,1): 0.6, 0.3": (
            (0.6,),
            (0.3,),
            "ma1",
            ["hannan-rissanen", "innovations", "moments"],
        ),
    }
    for label, (ar, ma, name, methods) in designs.items():
        y, truth = draw(100, ar, ma), (ma or ar)[0]
        for method in ["ml", "css", "uls", *methods]:
            fit = jarma.fit(y, (len(ar), 0, len(ma)), method=method)
            values = (fit.params.ma if ma else fit.params.ar)[:, 0]
            found = ~np.isnan(values)
            moments = f"{values[found].mean() - truth:+.3f}", f"{values[found].std():.3f}"
            row(
                label,
                method,
                name,
                *moments,
                covers(fit.conf_int(names=name)[found], truth),
                f"{1 - found.mean():.1%}",
            )


def moments_against_likelihood() -> None:
    header(
        "MA(1), n = 250",
        "Variance of ML over that of moments",
        "The same as n grows",
        "No moment estimate",
    )
    for theta in (0.25, 0.5, 0.75):
        y = draw(250, ma=(theta,))
        ml, moments = (jarma.fit(y, (0, 0, 1), method=m).params.ma[:, 0] for m in ("ml", "moments"))
        limit = (1 - theta**2) ** 3 / np.polyval([1, 1, 4, 1, 1], theta**2)
        row(
            theta,
            f"{ml.var() / np.nanvar(moments):.2f}",
            f"{limit:.2f}",
            f"{np.isnan(moments).mean():.1%}",
        )


def wald_against_profile() -> None:
    header("MA(1), n = 50", "Wald coverage", "Profile coverage", "Estimates on the boundary")
    for theta in (-0.3, -0.6, -0.9):
        fit = jarma.fit(draw(50, ma=(theta,)), (0, 0, 1), constant=False)
        shares = (covers(fit.conf_int(95, method, "ma1"), theta) for method in ("wald", "profile"))
        row(theta, *shares, f"{np.mean(fit.status == jarma.Status.BOUNDARY):.1%}")


def forecast_intervals() -> None:
    header(
        "95% intervals, n = 40, steps 1 to 8",
        "Plain",
        "Delta method alone",
        "`parameter_uncertainty=True`",
    )
    for label, ar, ma in [
        ("AR(2): 1.0, -0.3", (1.0, -0.3), ()),
        ("ARMA(1,1): 0.6, 0.3", (0.6,), (0.3,)),
    ]:
        y = draw(48, ar, ma)
        fit, shares = jarma.fit(y[:, :40], (len(ar), 0, len(ma))), []
        for delta, small_sample in [(False, False), (True, False), (True, True)]:
            ahead = fit.forecast(
                8, level=95, parameter_uncertainty=delta, small_sample=small_sample
            )
            shares.append(covers(np.stack([ahead.lower, ahead.upper], -1), y[:, 40:]))
        row(label, *shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jarma.FitWarning)
    estimators()
    moments_against_likelihood()
    wald_against_profile()
    forecast_intervals()
