"""Filter a panel at given parameters: its innovations, states, and what follows from them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jarma._backend.arrays import AnyArray, host, vmap
from jarma._batching.plan import device_for
from jarma._batching.schedule import Block, Workers, blocks_of, groups, padded, power_of_two, run
from jarma._core.model import LIMITS, Model
from jarma._core.panel import Panel, runs
from jarma._likelihood import state as filters
from jarma._likelihood.diffuse import Diffuse
from jarma._likelihood.noise import log_terms
from jarma._likelihood.state import Innovations, State
from jarma._objectives.objective import Objective
from jarma.process.params import Params

_SHORTEST_UPDATE = 16
_NUMBERS_AT_ONCE = 1 << 20

_log = logging.getLogger("jarma")


class EndStates(NamedTuple):
    """Each series' state at its last observed value, zero-filled to one size."""

    state: State
    pending: np.ndarray
    """Missing steps since then."""


@dataclass(frozen=True)
class FittedModels:
    """Parameters for each series, laid out as in the model of `objective`."""

    objective: Objective
    parameters: np.ndarray
    differences: np.ndarray
    """Each series' own d, and its D for each season."""
    explosive: np.ndarray
    """Series that have no stationary distribution, and so take the conditional filter."""

    def visit(
        self,
        spans: np.ndarray,
        gaps: np.ndarray,
        work: Callable[[Objective, Block, jax.Device], None],
        workers: Workers,
        resumed: bool = False,
        reach: int = 0,
        on_host: bool = True,
    ) -> None:
        """Call `work(objective, block, device)` on blocks that cover the series with parameters.

        On the host, blocks are cut to size. Otherwise they have a few fixed shapes.
        """
        rows = np.flatnonzero(~np.isnan(self.parameters[:, : self.objective.model.n_params]).any(1))
        kinds = (*self.differences[rows].T, self.explosive[rows])
        keys = np.ravel_multi_index(kinds, [LIMITS["d"] + 1] * len(kinds))
        for members in groups(keys, rows):
            own = self.objective.model.with_differences(self.differences[members[0]])
            objective = replace(self.objective, model=own)
            if self.explosive[members[0]]:
                objective = replace(objective, family=replace(objective.family, method="css"))

            accelerator, reason = device_for(len(members), workers.platform)
            if reason:
                where = accelerator or "the CPU"
                _log.info("Filtering %d series on %s, as %s", len(members), where, reason)

            def size(time: int, gapped: bool, model: Model = own, large: str = accelerator) -> int:
                state = model.integrated_size if gapped else model.state_size
                columns = 1 + model.regressors if on_host else model.n_params
                numbers = state * (state + reach) + time * (columns + gapped * model.lost)
                if large:
                    return power_of_two(16 * _NUMBERS_AT_ONCE / numbers, 1 << 16)
                return power_of_two(_NUMBERS_AT_ONCE / numbers, 4096 if on_host else 32)

            def each(block: Block, device: jax.Device, objective: Objective = objective) -> None:
                with host(device if on_host else None):
                    work(replace(objective, gaps=block.gaps), block, device)

            shortest = {"shortest": _SHORTEST_UPDATE} if resumed else {}
            threads = 1 if on_host or accelerator else workers.threads
            blocks = blocks_of(members, spans[members], gaps[members], size, threads, **shortest)
            blocks = [block.cut_to_size(spans) for block in blocks] if on_host else blocks
            run(blocks, each, workers.on(accelerator), "Filtering")

    def take(self, rows: np.ndarray) -> "FittedModels":
        return FittedModels(
            self.objective, self.parameters[rows], self.differences[rows], self.explosive[rows]
        )

    def tile(self, block: Block) -> np.ndarray:
        return padded(self.parameters[block.rows], block.shape[0])


def unpack(model: Model, vector: AnyArray) -> Params:
    """Of one series, or of one in each lane."""
    return jax.tree.map(lambda x: x.T, model.unpack(vector.T))


def filter_one(
    objective: Objective, vector: Array, y: Array, exog: Array, start: State | None
) -> tuple[Innovations, State]:
    """One series by the objective's filter. Only the exact one goes on from a `start`."""
    model = objective.model
    params = unpack(model, vector)
    if objective.conditional and start is None:
        return filters.run_conditional(params, model, y, exog, objective.skipped)
    return filters.run(params, model, y, exog, objective.gaps, start)


def _filter_block(
    fitted: FittedModels,
    objective: Objective,
    block: Block,
    data: tuple[np.ndarray, np.ndarray],
    start: State | None = None,
) -> tuple[Innovations, State]:
    return vmap(partial(filter_one, objective))(fitted.tile(block), *data, start)


def _loglik(objective: Objective, parameters: np.ndarray, found: Innovations) -> np.ndarray:
    terms: Any = log_terms(
        found.values, found.variances, objective.family.noise, parameters[:, -1:]
    )
    # After a gap, an innovation no longer has the noise's law.
    if objective.family.noise != "normal":
        sigma2 = objective.model.unpack(parameters).sigma2[:, None]
        terms = np.where(found.variances > sigma2 * (1 + 1e-9), np.nan, terms)
    return terms.sum(1)


def state_of(fitted: FittedModels, panel: Panel, objective: Objective, block: Block) -> State:
    """The states of one block."""
    return _filter_block(fitted, objective, block, panel.aligned(block.rows, block.shape))[1]


def pending(panel: Panel) -> np.ndarray:
    """Missing steps at the end of each series."""
    return panel.lengths - panel.survey.first - panel.survey.span


def _blank_innovations(panel: Panel) -> Innovations:
    return Innovations(*np.full((3, len(panel.values)), np.nan))


def _scatter(
    into: Innovations, found: Innovations, places: np.ndarray, skip: np.ndarray, count: np.ndarray
) -> None:
    source = runs(np.arange(len(count)) * found.values.shape[1] + skip, count)
    target = runs(places, count)
    for whole, part in zip(into, found, strict=True):
        whole[target] = part.ravel()[source]


def innovations(fitted: FittedModels, panel: Panel, workers: Workers) -> Innovations:
    """Flat arrays, laid out like the panel's values."""
    result, (first, span, gaps, _) = _blank_innovations(panel), panel.survey

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        rows = block.rows
        found, _ = _filter_block(fitted, objective, block, panel.aligned(rows, block.shape))
        _scatter(result, found, panel.offsets[rows] + first[rows], 0 * rows, span[rows])

    fitted.visit(span, gaps, work, workers)
    return result


def _blank_states(fitted: FittedModels, count: int, unknown: bool) -> State:
    size, lost = fitted.objective.model.integrated_size, fitted.objective.model.lost * unknown
    diffuse = Diffuse(np.zeros((count, lost, lost)), np.zeros(count, int))  # type: ignore[arg-type]
    return State(np.zeros((count, size)), np.zeros((count, size, size)), diffuse)  # type: ignore[arg-type]


def _store(into: State, rows: np.ndarray, state: State) -> None:
    for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(state), strict=True):
        corner = [slice(min(pair)) for pair in zip(whole.shape[1:], part.shape[1:], strict=True)]
        whole[(rows, *corner)] = part[(slice(None), *corner)]


def load(states: EndStates, model: Model, block: Block) -> State:
    """The stored states of one block, cut to the size of its own model."""
    (mean, cov, (unknown, rank)), size, rows = states.state, model.integrated_size, block.rows
    diffuse = Diffuse(unknown[rows, : model.lost, : model.lost], rank[rows])
    return State(mean[rows, :size], cov[rows, :size, :size], diffuse)


def end_states(fitted: FittedModels, panel: Panel, workers: Workers) -> EndStates:
    """The state of every series after the whole panel."""
    _, span, gaps, _ = panel.survey
    state = _blank_states(fitted, len(panel), bool(gaps.any()))

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        _store(state, block.rows, state_of(fitted, panel, objective, block))

    fitted.visit(span, gaps, work, workers)
    return EndStates(state=state, pending=pending(panel))


def advance(
    fitted: FittedModels, states: EndStates, new: Panel, workers: Workers
) -> tuple[Innovations, EndStates, np.ndarray]:
    """Filter new values. Returns their innovations, the next states and their log-likelihood."""
    result, loglik = _blank_innovations(new), np.zeros(len(new))
    state = _blank_states(fitted, len(new), bool(states.state.diffuse.cov.size))
    seen = new.survey.span > 0
    steps = np.where(seen, states.pending + new.lengths, 0)

    def work(objective: Objective, block: Block, device: jax.Device) -> None:
        rows, start = block.rows, load(states, objective.model, block)
        window = new.window(rows, -states.pending[rows], steps[rows], block.shape)
        found, end = _filter_block(fitted, objective, block, window, start)
        _scatter(result, found, new.offsets[rows], states.pending[rows], (new.lengths * seen)[rows])
        _store(state, rows, end)
        loglik[rows] = _loglik(objective, fitted.tile(block), found)

    fitted.visit(steps, np.ones(len(new), bool), work, workers, resumed=True)
    return result, EndStates(state, pending(new) + np.where(seen, 0, states.pending)), loglik
