"""Plots, with matplotlib (the `plot` extra). Each takes axes to draw on, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jarma.plot needs matplotlib: pip install matplotlib") from error

from jarma.plot._checks import acf, overview, pacf, profile, residuals, roots
from jarma.plot._forecasts import backtest, components, forecast, forecasts

__all__ = [
    "acf",
    "backtest",
    "components",
    "forecast",
    "forecasts",
    "overview",
    "pacf",
    "profile",
    "residuals",
    "roots",
]
