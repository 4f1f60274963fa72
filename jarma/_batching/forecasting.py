"""Forecasts and alternative covariances for a panel."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jarma._backend.arrays import vmap
from jarma._backend.kernels import Kernel
from jarma._batching import filtering
from jarma._batching.filtering import EndStates, FittedModels
from jarma._batching.schedule import Block, Workers, capacity, padded
from jarma._core.panel import Panel
from jarma._estimation.covariance import other_covariance
from jarma._likelihood.predict import Prediction, Response, look_ahead, respond
from jarma._likelihood.state import State
from jarma._objectives.objective import Objective

Ahead = TypeVar("Ahead", Prediction, Response)

_SHORTEST_HORIZON = 32


def _delta_tile(objective: Objective, reach: int, *tile: Array) -> Array:
    model = objective.model

    def one(vector: Array, cov: Array, y: Array, exog: Array, future: Array, skip: Array) -> Array:
        def mean(vector: Array) -> Array:
            _, state = filtering.filter_one(objective, vector, y, exog, None)
            return respond(model.unpack(vector), model, state, future, skip, reach).mean

        slope = jax.jacfwd(mean)(vector)[:, : model.n_params - 1]
        return ((slope @ cov[: model.n_params - 1, : model.n_params - 1]) * slope).sum(1)

    return jax.vmap(one)(*tile)


def _horizon_tile(
    future: np.ndarray, skip: np.ndarray, block: Block
) -> tuple[int, np.ndarray, np.ndarray]:
    """Steps to compute, and the block's regressors and skips, in a few fixed shapes."""
    horizon, skip = future.shape[1], skip[block.rows]
    width = int(capacity(horizon, _SHORTEST_HORIZON))
    exog = np.zeros((block.shape[0], width, future.shape[2]))
    exog[: len(skip), :horizon] = future[block.rows]
    reach = width + (int(capacity(skip.max(), _SHORTEST_HORIZON)) if skip.any() else 0)
    return reach, exog, padded(skip, block.shape[0])


def _from_states(
    function: Callable[..., Ahead],
    collect: Callable[[np.ndarray, np.ndarray, State, Ahead], None],
    fitted: FittedModels,
    source: Panel | EndStates,
    future: np.ndarray,
    workers: Workers,
) -> None:
    """Apply `function` to the states, which are filtered block by block unless they are stored."""
    skip = source.pending if isinstance(source, EndStates) else filtering.pending(source)

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        model = objective.model
        if isinstance(source, EndStates):
            state = filtering.load(source, model, block)
        else:
            state = filtering.state_of(fitted, source, objective, block)
        rows, reach = block.rows, future.shape[1] + skip[block.rows].max()

        def ahead(vector: Array, *rest: State | Array) -> Ahead:
            return function(filtering.unpack(model, vector), model, *rest, reach)

        output = vmap(ahead)(fitted.tile(block), state, future[rows], skip[rows])
        collect(rows, skip[rows], state, output)

    if isinstance(source, EndStates):
        spans, gaps = 0 * skip, skip >= 0
    else:
        spans, gaps = source.survey.span, source.survey.gaps
    fitted.visit(spans, gaps, work, workers, reach=future.shape[1] + skip.max())


def predict(
    fitted: FittedModels, source: Panel | EndStates, future: np.ndarray, workers: Workers
) -> np.ndarray:
    """Means and standard errors, as (2, series, horizon). `future` is (series, horizon, k)."""
    result = np.full((2, *future.shape[:2]), np.nan)

    def collect(rows: np.ndarray, _skips: np.ndarray, _state: State, output: Prediction) -> None:
        result[:, rows] = output

    _from_states(look_ahead, collect, fitted, source, future, workers)
    return result


def outlook(fitted: FittedModels, panel: Panel, horizon: int, workers: Workers) -> np.ndarray:
    """`predict`, if the regressors keep the values of each series' last observation."""
    rows, (first, span, _, _) = np.arange(len(panel)), panel.survey
    _, last = panel.window(rows, first + span - 1, np.minimum(span, 1), (len(rows), 1))
    return predict(
        fitted, panel, np.broadcast_to(last, (len(rows), horizon, last.shape[2])), workers
    )


def responses(
    fitted: FittedModels, source: Panel | EndStates, future: np.ndarray, workers: Workers
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each series with parameters, how unit shocks make its forecast errors.

    These are the psi weights, which also cover its pending steps, and a (horizon, r) matrix for
    the error in its state.
    """
    result, horizon = {}, future.shape[1]

    def collect(rows: np.ndarray, skips: np.ndarray, state: State, output: Response) -> None:
        spread, axes = np.linalg.eigh(np.nan_to_num(state.cov))
        loadings = output.loading @ (axes * np.sqrt(np.maximum(spread, 0))[:, None])
        for row, skip, psi, loading in zip(rows.tolist(), skips, output.psi, loadings, strict=True):
            result[row] = psi[: skip + horizon], loading

    _from_states(respond, collect, fitted, source, future, workers)
    return result


def parameter_variance(
    fitted: FittedModels, cov: np.ndarray, panel: Panel, future: np.ndarray, workers: Workers
) -> np.ndarray:
    """What the error in the estimates adds to each forecast's variance, by the delta method."""
    result, skip = np.full(future.shape[:2], np.nan), filtering.pending(panel)

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        rows, (reach, exog, skips) = block.rows, _horizon_tile(future, skip, block)
        known = fitted.tile(block), padded(cov[rows], block.shape[0])
        tile = (*known, *panel.aligned(rows, block.shape), exog, skips)
        variance = Kernel(_delta_tile, objective, reach)(device, *tile)
        result[rows] = np.asarray(variance)[: len(rows), : future.shape[1]]

    survey = panel.survey
    fitted.visit(survey.span, survey.gaps, work, workers, reach=future.shape[1], on_host=False)
    return result


def _covariance_tile(objective: Objective, kind: str, *tile: Array) -> Array:
    return jax.vmap(lambda *row: other_covariance(objective, kind, *row))(*tile)


def covariances(
    fitted: FittedModels,
    kind: str,
    hessian_cov: np.ndarray,
    estimated: np.ndarray,
    panel: Panel,
    workers: Workers,
) -> np.ndarray:
    """Another kind of covariance of the estimates."""
    result = np.full_like(hessian_cov, np.nan)

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        rows, size = block.rows, block.shape[0]
        known = (padded(x[rows], size) for x in (fitted.parameters, hessian_cov, estimated))
        tile = (*panel.aligned(rows, block.shape), *known)
        cov = Kernel(_covariance_tile, objective, kind)(device, *tile)
        result[rows] = np.asarray(cov)[: len(rows)]

    fitted.visit(panel.survey.span, panel.survey.gaps, work, workers, on_host=False)
    return result
