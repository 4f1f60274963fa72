"""The numbers that a fit holds for each series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jarma._batching.filtering import FittedModels, innovations
from jarma._batching.schedule import Workers
from jarma._boxcox.transform import BoxCox
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status, has_estimate
from jarma._estimation.solution import Solution
from jarma._objectives.objective import Objective

CRITERIA = ("aic", "aicc", "bic")
NEW = -1


class Outcome(NamedTuple):
    """Arrays with a row for each series. The first seven are those of a `Solution`."""

    parameters: np.ndarray
    cov: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    nobs: np.ndarray
    dropped: np.ndarray
    held: np.ndarray
    """The value of each held parameter, and NaN for the others."""
    orders: np.ndarray
    """p, d, q, and then P, D, Q for each season."""
    boxcox: BoxCox
    """The mean in `parameters` is measured from its pivot too."""

    @classmethod
    def of(cls, solution: Solution, held: np.ndarray, model: Model) -> "Outcome":
        """The outcome of one model on untransformed data."""
        orders = np.array(model.orders, np.int8 if max(model.orders) < 128 else np.int16)
        orders, identity = np.tile(orders, (len(held), 1)), BoxCox.given(None, len(held))
        return cls(**solution._asdict(), held=held, orders=orders, boxcox=identity)

    @classmethod
    def blank(
        cls, held: np.ndarray, model: Model, status: Status, has_cov: bool = True
    ) -> "Outcome":
        """The outcome of series that were not fitted."""
        count, size = held.shape
        fields: dict[str, Any] = {
            "parameters": np.full((count, size), np.nan),
            "cov": np.full((count, size, size) if has_cov else (count, 0, 0), np.nan),
            "loglik": np.full(count, np.nan),
            "status": np.full(count, int(status)),
            "iterations": np.zeros(count, int),
            "nobs": np.zeros(count, int),
            "dropped": np.zeros((count, size), bool),
        }
        return cls.of(Solution(**fields), held, model)

    @staticmethod
    def join(parts: Sequence["Outcome"]) -> "Outcome":
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def take(self, rows: np.ndarray) -> "Outcome":
        return jax.tree.map(lambda field: field[rows], self)

    @property
    def differences(self) -> np.ndarray:
        """d, and D for each season."""
        return self.orders[:, 1::3].astype(int)

    def lost(self, model: Model) -> np.ndarray:
        """The observations that each series' differencing uses up."""
        return self.differences @ [part.period for part in model.parts]

    def mean_shift(self, model: Model) -> np.ndarray:
        """What to add to `parameters` for the mean of the plain Box-Cox transformation."""
        shift = np.zeros(self.parameters.shape)
        level = ~self.differences.any(1)
        shift[level, model.slices()["mean"]] = self.boxcox.shift[level, None]
        return shift

    @property
    def estimated(self) -> np.ndarray:
        return np.isnan(self.held) & ~self.dropped

    @property
    def n_estimated(self) -> np.ndarray:
        return self.estimated.sum(1) + self.boxcox.power_estimated

    @property
    def stderr(self) -> np.ndarray:
        variance = np.diagonal(self.cov, axis1=1, axis2=2)
        return np.sqrt(np.where(self.dropped | (variance < 0), np.nan, variance))

    def criterion(self, name: str) -> np.ndarray:
        return criterion(name, self.loglik, self.n_estimated, self.nobs)

    def fitted(self, objective: Objective) -> FittedModels:
        """What the filters need."""
        explosive = (self.status == Status.NON_CAUSAL) & ~np.isfinite(self.loglik)
        return FittedModels(objective, self.parameters, self.differences, explosive)

    def rearranged(self, sources: np.ndarray) -> "Outcome":
        """With the parameters at these positions, and for each `NEW` one that is held at zero."""

        def picked(field: np.ndarray) -> np.ndarray:
            field = field.take(sources, -1)
            field[..., sources == NEW] = 0
            return field

        fields: dict[str, Any] = {
            k: picked(getattr(self, k)) for k in ("parameters", "dropped", "held")
        }
        return self._replace(cov=picked(picked(self.cov.mT).mT), **fields)

    def with_regressors(self, model: Model, count: int) -> "Outcome":
        """Laid out for more regressors than `model` has, each held at zero; or for fewer."""
        end, added = model.slices()["beta"].stop, np.full(max(count, 0), NEW)
        return self.rearranged(np.r_[: end + min(count, 0), added, end : self.held.shape[1]])

    def replaced(self, rows: np.ndarray, others: "Outcome") -> "Outcome":
        """A copy in which `others` take the place of some series."""
        merged = self.take(np.arange(len(self.status)))
        for whole, part in zip(jax.tree.leaves(merged), jax.tree.leaves(others), strict=True):
            whole[rows] = part
        return merged

    def in_data_units(
        self,
        objective: Objective,
        panel: Panel,
        boxcox: BoxCox,
        workers: Workers,
        search: np.ndarray | Status = Status.CONVERGED,
    ) -> "Outcome":
        """Record the transformation, and make the likelihood that of the untransformed data.

        `search` is the status of the search for the power.
        """
        if boxcox.is_identity:
            return self
        refused = boxcox.excludes(panel.each(np.fmin, panel.values, np.nan))
        unfinished = np.isin(search, [Status.MAX_ITER, Status.STALLED])
        status = np.where(unfinished & has_estimate(self.status), search, self.status)
        for field in (self.parameters, self.cov, self.loglik):
            field[refused] = np.nan
        found = innovations(self.fitted(objective), panel.transformed(boxcox), workers)
        return self._replace(
            loglik=self.loglik + boxcox.log_jacobian(panel, ~np.isnan(found.values)),
            status=np.where(refused, Status.NOT_POSITIVE, status),
            boxcox=boxcox,
        )


def factor_sizes(orders: np.ndarray) -> np.ndarray:
    """The AR and MA orders among (..., order) `orders`, as `Model.factors` lists them."""
    ar, ma = orders[..., 0::3], orders[..., 2::3]
    return np.concatenate([ar[..., :1], ma[..., :1], ar[..., 1:], ma[..., 1:]], -1, dtype=int)


def orders_of(sizes: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """The inverse of `factor_sizes`, given the (series, part) `differences`."""
    orders = np.repeat(differences, 3, 1).astype(np.int8)
    orders[:, factor_sizes(np.arange(orders.shape[1]))] = sizes
    return orders


def criterion(name: str, loglik: np.ndarray, k: np.ndarray, n: np.ndarray) -> np.ndarray:
    """AIC, AICc or BIC for `k` parameters, sigma2 among them, and `n` observations."""
    if name == "aicc":
        return -2 * loglik + np.where(n > k + 1, 2 * k * n / np.maximum(n - k - 1, 1), np.inf)
    return -2 * loglik + k * (2 if name == "aic" else np.log(np.maximum(n, 1)))
