"""The structure of a model: everything about it that is fixed at compile time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np

from jarma._backend.arrays import AnyArray
from jarma.process.params import ARMA_FIELDS, FIELDS, SCALAR_FIELDS, Params, whole_number
from jarma.process.polynomial import differencing_polynomial

LIMITS = {"p": 64, "d": 4, "q": 64, "P": 8, "D": 2, "Q": 8, "period": 2000, "regressors": 256}
LONGEST_LAG = 4096


def _unpack(values: Any, name: str, letters: Sequence[str]) -> list[int]:
    if not hasattr(values, "__len__") or len(values) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}), not {values!r}.")
    return [whole_number(v, f"{k} in {name}") for k, v in zip(letters, values, strict=True)]


@lru_cache
def _slices(*sizes: int) -> Mapping[str, slice]:
    ends = accumulate(sizes)
    return {k: slice(end - n, end) for k, n, end in zip(FIELDS, sizes, ends, strict=True)}


@dataclass(frozen=True)
class Model:
    """ARIMA(p, d, q)(P, D, Q)[period], with or without a mean, and a number of regressors."""

    p: int = 0
    d: int = 0
    q: int = 0
    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 0
    constant: bool = False
    regressors: int = 0
    reach: ClassVar[None] = None
    """Every lag is in use; compare `Expanded`."""

    def __post_init__(self) -> None:
        for name, limit in LIMITS.items():
            if whole_number(getattr(self, name), name) > limit:
                remedy = " Model a longer season with Fourier terms." if name == "period" else ""
                raise ValueError(
                    f"{name} = {getattr(self, name)} is over the limit of {limit}.{remedy}"
                )
        if (self.P or self.D or self.Q) and self.period < 2:
            raise ValueError(f"Seasonal terms need a period of 2 or more, not {self.period}.")
        if self.integrated_size > LONGEST_LAG:
            raise ValueError(
                f"The model reaches back {self.integrated_size} steps, over the limit of "
                f"{LONGEST_LAG}. Lower the seasonal orders, or use Fourier terms."
            )

    @classmethod
    def from_orders(
        cls, order: Any, seasonal_order: Any, constant: bool | None, regressors: int = 0
    ) -> "Model":
        """The model that a user's arguments describe."""
        p, d, q = _unpack(order, "order", "pdq")
        P, D, Q, period = _unpack(seasonal_order, "seasonal_order", [*"PDQ", "period"])
        if constant not in (None, True, False):
            raise ValueError(f"constant must be True, False or None, not {constant!r}.")
        constant = d + D == 0 if constant is None else bool(constant)
        period = period if P or D or Q else 0
        return cls(p, d, q, P, D, Q, period=period, constant=constant, regressors=regressors)

    @classmethod
    def of(cls, params: Params, d: int, D: int, period: int) -> "Model":
        """The model that holds `params`."""
        p, q, P, Q = (len(getattr(params, name)) for name in ARMA_FIELDS)
        return cls.from_orders((p, d, q), (P, D, Q, period), True, len(params.beta))

    @property
    def orders(self) -> tuple[int, int, int, int, int, int]:
        return self.p, self.d, self.q, self.P, self.D, self.Q

    @property
    def arma_sizes(self) -> tuple[int, int, int, int]:
        """Lengths of ar, ma, sar and sma."""
        return self.p, self.q, self.P, self.Q

    @property
    def n_arma(self) -> int:
        return sum(self.arma_sizes)

    @property
    def n_linear(self) -> int:
        """Parameters that enter linearly: the mean and beta."""
        return self.constant + self.regressors

    @property
    def n_params(self) -> int:
        return self.n_arma + self.n_linear + 1

    @property
    def ar_lags(self) -> int:
        return self.p + self.period * self.P

    @property
    def ma_lags(self) -> int:
        return self.q + self.period * self.Q

    @property
    def lost(self) -> int:
        """Observations that differencing uses up."""
        return self.d + self.period * self.D

    @property
    def state_size(self) -> int:
        """Size of the state of the differenced series."""
        return max(self.ar_lags, self.ma_lags, 1)

    @property
    def integrated_size(self) -> int:
        """Size of the state when it also holds the differencing."""
        return max(self.ar_lags + self.lost, self.state_size)

    @property
    def is_autoregression(self) -> bool:
        """A plain AR(p). Its first start is Burg's, which is good even near the unit circle."""
        return self.n_arma == self.p

    @property
    def has_one_maximum(self) -> bool:
        """True of an autoregression with one factor, which is close to a linear regression."""
        return not (self.q or self.Q or (self.p and self.P))

    @property
    def differencing(self) -> np.ndarray:
        return differencing_polynomial(self.d, self.D, self.period)

    def trend(self, size: int) -> np.ndarray:
        """The series whose differences are all one: the regressor of the mean."""
        trend = np.ones(size)
        for lag in [1] * self.d + [self.period] * self.D:
            trend = (
                np.append(trend, np.zeros(-size % lag)).reshape(-1, lag).cumsum(0).ravel()[:size]
            )
        return trend

    def slices(self) -> Mapping[str, slice]:
        """Where each field of `Params` lies in the parameter vector."""
        return _slices(*self.arma_sizes, int(self.constant), self.regressors, 1)

    def positions_in(self, larger: "Model") -> np.ndarray:
        """Where this model's parameters lie in the vector of a model that nests it."""
        pairs = zip(self.slices().values(), larger.slices().values(), strict=True)
        return np.concatenate(
            [outer.start + np.arange(own.stop - own.start) for own, outer in pairs]
        )

    def names(self, regressors: Sequence[str] | None = None) -> list[str]:
        """Names of the entries of the parameter vector."""
        sizes = zip(ARMA_FIELDS, self.arma_sizes, strict=True)
        arma = [f"{field}{j + 1}" for field, size in sizes for j in range(size)]
        constant = ["drift" if self.d + self.D == 1 else "mean"] * self.constant
        beta = regressors or [f"x{j + 1}" for j in range(self.regressors)]
        return [*arma, *constant, *beta, "sigma2"]

    def arma(self, vector: AnyArray) -> Params:
        """The ARMA coefficients at the head of a vector; lanes may follow its first axis."""
        where = self.slices()
        return Params(**{name: vector[where[name]] for name in ARMA_FIELDS})

    def unpack(self, vector: AnyArray) -> Params:
        """`Params` from parameter vectors that lie along the last axis."""
        xp = vector.__array_namespace__()
        fields = {name: vector[..., where] for name, where in self.slices().items()}
        if not self.constant:
            fields["mean"] = xp.zeros_like(fields["sigma2"])
        return Params(**fields | {name: fields[name][..., 0] for name in SCALAR_FIELDS})

    def __str__(self) -> str:
        seasonal = f"({self.P},{self.D},{self.Q})[{self.period}]" * any([self.P, self.D, self.Q])
        return f"ARIMA({self.p},{self.d},{self.q}){seasonal}"
