"""Fit one model to every series, by any method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jarma._backend.threads import keeping_interrupts
from jarma._batching.fitting import Task, direct_panel
from jarma._batching.forecasting import covariances
from jarma._batching.schedule import Workers
from jarma._boxcox import powers
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._estimation import options
from jarma._estimation.covariance import COVARIANCES
from jarma._estimation.direct import Direct, tuning_of
from jarma._estimation.solution import Solution
from jarma._estimation.stages import Recipe
from jarma._objectives.objective import Objective
from jarma._objectives.penalty import closed_penalty
from jarma._preliminary.formulas import ESTIMATORS
from jarma._procedures.outcome import Outcome
from jarma._procedures.shared import fit_together
from jarma.process.params import Params

METHODS = (*options.ITERATIVE, *ESTIMATORS)
_SEARCH_OPTIONS = ("starts", "max_iter", "penalty", "optimizer")


def _first_given(arguments: dict[str, bool]) -> str | None:
    return next((name for name, given in arguments.items() if given), None)


@dataclass(frozen=True)
class GivenOrder:
    """The arguments of `fit` that are the same for every series, checked."""

    model: Model
    method: str = "ml"
    noise: str = "normal"
    presample: str = "condition"
    held: tuple[int, ...] = ()
    """Positions of the held parameters."""
    covariance: str | None = None
    boxcox: powers.Power = None
    starts: int | None = None
    start_method: str | None = None
    max_iter: int | None = None
    m: int | None = None
    long_order: int | None = None
    penalty: Callable[[Params], ArrayLike] | None = None
    optimizer: Any = None
    shared: tuple[int, ...] = ()
    """Positions of the parameters that all series share."""
    pools: int = 1
    """The rows cycle through so many panels, such as a backtest's origins, which share nothing."""

    def __post_init__(self) -> None:
        options.one_of(self.method, METHODS, "method")
        if self.start_method is not None:
            options.one_of(self.start_method, [m for m in METHODS if m != "ml"], "start")
        self._recipe(0)
        options.iteration_limit(self.max_iter, None)
        self._direct()
        search_options = {
            "fixed": bool(self.held),
            "start": self.start_method is not None,
            **{name: getattr(self, name) is not None for name in _SEARCH_OPTIONS},
            "boxcox='estimate'": self.boxcox == powers.ESTIMATE,
        }
        if name := _first_given(search_options):
            self.require_search(name)
        if self.shared:
            self._check_sharing()
        if self.covariance is not None:
            self._check_covariance(options.one_of(self.covariance, COVARIANCES, "covariance"))
        if self.boxcox == powers.ESTIMATE and (
            self.penalty is not None
            or self.method == "uls"
            or max(self.held, default=-1) in range(self.model.n_arma, self.model.n_params)
        ):
            raise ValueError(
                "boxcox='estimate' needs a plain likelihood in which the mean, beta and sigma2 are "
                "free, since their units depend on the power. Give the power instead."
            )

    def require_search(self, argument: str) -> None:
        """Refuse an argument that a preliminary estimator has no use for."""
        if self.method in ESTIMATORS:
            raise ValueError(
                f"method={self.method!r} optimises nothing, so it cannot serve {argument}. Use "
                "method='ml'."
            )

    def _check_sharing(self) -> None:
        unserved = {
            f"method={self.method!r}": self.method not in ("ml", "css"),
            f"noise={self.noise!r}": self.noise != "normal",
            f"covariance={self.covariance!r}": self.covariance not in (None, "hessian"),
            "boxcox='estimate'": self.boxcox == powers.ESTIMATE,
            "penalty": self.penalty is not None,
            "optimizer": self.optimizer is not None,
        }
        if name := _first_given(unserved):
            raise ValueError(
                f"shared cannot be combined with {name}. Leave one out, or write the joint "
                "likelihood for jarma.maximize."
            )

    def _check_covariance(self, kind: str) -> None:
        if self.method in ESTIMATORS:
            served: tuple[str, ...] = ("asymptotic",)
        elif self.penalty is not None:
            served = ("hessian",)
        elif self.method == "uls":
            served = ("hessian", "asymptotic")
        else:
            served = COVARIANCES if self.noise == "normal" else COVARIANCES[:3]
        if kind not in served:
            raise ValueError(
                "With this method, noise and penalty, covariance can be "
                f"{' or '.join(map(repr, served))}, not {kind!r}."
            )

    @cached_property
    def objective(self) -> Objective:
        """It holds the penalty as it was traced at first use, whatever its weights become."""
        penalty = None if self.penalty is None else closed_penalty(self.penalty, self.model)
        return options.make_objective(
            self.model, self.method, self.noise, self.presample, self.held, penalty
        )

    @property
    def covariance_used(self) -> str:
        return self.covariance or ("asymptotic" if self.method in ESTIMATORS else "hessian")

    def names(self, regressors: Sequence[str] | None) -> list[str]:
        return options.parameter_names(self.model, self.noise, regressors)

    def with_regressors(self, count: int) -> "GivenOrder":
        """The same procedure with `count` more regressors."""
        end, model = self.model.slices()["beta"].stop, self.model
        return replace(
            self,
            model=replace(model, regressors=model.regressors + count),
            held=tuple(at if at < end else at + count for at in self.held),
            shared=tuple(at if at < end else at + count for at in self.shared),
        )

    def _recipe(self, given: int) -> Recipe:
        return options.make_recipe(self.objective, self.starts, given, self.optimizer)

    def _direct(self) -> Direct | None:
        """The preliminary estimator that gives the result or the start, if one does."""
        method = self.start_method or self.method
        tuning = tuning_of(method, m=self.m, long_order=self.long_order)
        return Direct(method, self.model, tuning) if method in ESTIMATORS else None

    def _first_guess(self, panel: Panel, held: np.ndarray, workers: Workers) -> np.ndarray:
        if self.start_method is None:
            return np.zeros((len(panel), 0, self.model.n_arma))
        if direct := self._direct():
            rough = direct_panel(panel, direct, workers)
        else:
            held_here = tuple(at for at in self.held if at < self.model.n_params)
            first = GivenOrder(self.model, self.start_method, held=held_here, starts=1)
            rough = first.solve(panel, held[:, : self.model.n_params], None, workers)
        return np.asarray(rough.parameters[:, None, : self.model.n_arma])

    def solve(
        self, panel: Panel, held: np.ndarray, start: np.ndarray | None, workers: Workers
    ) -> Solution:
        """The estimates alone, on the panel as it reads."""
        if self.method in ESTIMATORS and (direct := self._direct()):
            return direct_panel(panel, direct, workers)
        start = self._first_guess(panel, held, workers) if start is None else start
        limit = options.iteration_limit(self.max_iter, self.optimizer)
        task = Task(panel, self._recipe(start.shape[1]), held, start, max_iter=limit)
        if not self.shared:
            return task.fit(workers)
        pools = np.arange(len(panel)).reshape(-1, self.pools).T
        tasks = [task] if self.pools == 1 else map(task.of_rows, pools)
        found = [fit_together(one, self.shared, self.starts, workers) for one in tasks]
        return jax.tree.map(lambda *x: np.stack(x, 1).reshape(-1, *x[0].shape[1:]), *found)

    @keeping_interrupts()
    def run(
        self, panel: Panel, held: np.ndarray, workers: Workers, start: np.ndarray | None = None
    ) -> Outcome:
        """Fit the panel. `start` is (series, given, arma)."""
        limit, recipe = options.iteration_limit(self.max_iter, self.optimizer), self._recipe(0)
        boxcox, search = powers.with_model(self.boxcox, panel, recipe, held, limit, workers)
        free_mean = (
            self.model.constant
            and self.model.n_arma not in (*self.held, *self.shared)
            and self.penalty is None
        )
        boxcox = powers.about_pivots(boxcox, panel, bool(self.model.lost or free_mean))
        read = panel.transformed(boxcox)
        outcome = Outcome.of(self.solve(read, held, start, workers), held, self.model)
        if self.method not in ESTIMATORS and self.covariance_used != "hessian":
            fitted = outcome.fitted(self.objective)
            cov = covariances(
                fitted, self.covariance_used, outcome.cov, outcome.estimated, read, workers
            )
            outcome = outcome._replace(cov=cov)
        return outcome.in_data_units(self.objective, panel, boxcox, workers, search)

    def refit(self, panel: Panel, previous: Outcome, workers: Workers) -> Outcome:
        """Fit again from the previous estimates, with one fresh start for series that have none."""
        if self.method in ESTIMATORS:
            return self.run(panel, previous.held, workers)
        start = previous.parameters[:, None, : self.model.n_arma]
        return replace(self, starts=2).run(panel, previous.held, workers, start)
