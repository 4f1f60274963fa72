"""`jarma.order_table`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jarma._api.data import checked_model, read_for
from jarma._batching.schedule import Workers
from jarma._data.labels import Labels
from jarma._data.reading import FrameOptions
from jarma._estimation.traced import SeasonalOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.nested import fit_nested
from jarma._procedures.outcome import CRITERIA
from jarma._procedures.record import Record
from jarma._results.limits import at_most
from jarma._results.notices import announced
from jarma._results.tables import TextTable

_COLUMNS = ("loglik", *CRITERIA, "status")
_MOST_MODELS = 256


@dataclass(frozen=True, eq=False, repr=False)
class OrderTable:
    """Arrays indexed by [p, q], after a series axis in a batch."""

    loglik: np.ndarray
    aic: np.ndarray
    aicc: np.ndarray
    bic: np.ndarray
    status: np.ndarray
    _labels: Labels = field(repr=False)

    def to_frame(self, backend: str | None = None) -> Any:
        """A row for each series, p and q."""
        rows, p, q = np.indices((len(self._labels), *self.loglik.shape[-2:])).reshape(3, -1)
        data = {"p": p, "q": q} | {name: getattr(self, name).ravel() for name in _COLUMNS}
        return self._labels.frame(rows, data, backend=backend)

    def __repr__(self) -> str:
        p, q = self.loglik.shape[-2:]
        if not self._labels.single:
            return f"<OrderTable of {len(self._labels)} series, p up to {p - 1}, q up to {q - 1}>"
        rows = [[f"p={j}", *(f"{value:.2f}" for value in row)] for j, row in enumerate(self.aic)]
        return TextTable(["AIC", *(f"q={j}" for j in range(q))], rows).text()


def order_table(
    y: Any,
    order: tuple[int, int, int],
    seasonal_order: SeasonalOrder = (0, 0, 0, 0),
    *,
    exog: Any = None,
    constant: bool | None = None,
    devices: Any = None,
    progress: bool | None = None,
    **columns: Any,
) -> OrderTable:
    """Fit every p and q up to those in `order`, with its d and the given seasonal order.

    Each model also starts from the two that it nests, so the log-likelihood never falls as the
    order grows. A table holds at most 256 models.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        order: (largest p, d, largest q).
        seasonal_order: (P, D, Q, period), or a list of up to three with different periods.
        exog: Regressors, in any form that `jarma.fit` takes.
        constant: Whether the differenced series has a mean. By default, only if d + D = 0.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a bar; by default for long jobs.
        **columns: How to read a frame, as in `jarma.fit`: `id_col`, `time_col`, `value_col`,
            `freq`, `time_format` and `local_clock`.

    Returns:
        A table of `.loglik`, `.aic`, `.aicc`, `.bic` and `.status`, each indexed by p and q.

    Examples:
        >>> jarma.order_table(jarma.datasets.lake_huron(), (1, 0, 1))
        AIC     q=0     q=1
        p=0  335.27  255.30
        p=1  219.20  214.49
    """
    largest = checked_model(order, seasonal_order, constant)
    if any(factor.skips_lags for factor in largest.factors[:2]):
        raise ValueError(
            f"A table takes the largest p and q, not lists of lags as in {order!r}. Compare such "
            "models with jarma.fit."
        )
    shape = [size + 1 for size in largest.arma_sizes[:2]]
    models, remedy = shape[0] * shape[1], "Lower p or q, or search with jarma.auto."
    at_most(_MOST_MODELS, models, "The number of models, (p + 1)(q + 1)", remedy)
    panel, labels = read_for(largest.period, y, exog, FrameOptions.of(columns))
    largest = replace(largest, regressors=panel.exog.shape[1])
    outcomes = fit_nested(panel, largest, Workers.of(devices, progress))
    announced(Record(GivenOrder(largest), outcomes[0, 0], labels, panel))

    def gather(name: str) -> np.ndarray:
        cells = [
            o.criterion(name) if name in CRITERIA else getattr(o, name) for o in outcomes.values()
        ]
        return labels.unbatch(np.stack(cells, 1).reshape(-1, *shape))

    return OrderTable(**{name: gather(name) for name in _COLUMNS}, _labels=labels)
