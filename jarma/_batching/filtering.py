"""Filter a panel at given parameters: its innovations, states, and what follows from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jarma._batching.kernels import Kernel
from jarma._batching.panel import Panel, runs
from jarma._batching.schedule import Block, Workers, groups, padded, plan, power_of_two, run
from jarma._estimation.objective import Objective
from jarma._likelihood import state as filters
from jarma._likelihood.diffuse import Diffuse
from jarma._likelihood.model import Model
from jarma._likelihood.noise import log_terms
from jarma._likelihood.state import Innovations, State

_SHORTEST_UPDATE = 16


class States(NamedTuple):
    """Each series' state at its last observed value, zero-filled to one size."""

    state: State
    pending: np.ndarray
    """Missing steps since then."""


class Route(NamedTuple):
    """Which filter serves a block."""

    objective: Objective
    resumed: bool = False


@dataclass(frozen=True)
class Fitted:
    """Parameters for each series, laid out as in the model of `objective`."""

    objective: Objective
    parameters: np.ndarray
    differences: np.ndarray
    """Each series' own d and D."""
    explosive: np.ndarray
    """Series that have no stationary distribution, and so take the conditional filter."""

    def visit(
        self,
        spans: np.ndarray,
        gaps: np.ndarray,
        work: Callable[[Route, Block, Any], None],
        workers: Workers,
        resumed: bool = False,
        reach: int = 0,
    ) -> None:
        """Call `work(route, block, device)` on blocks that cover the series with parameters."""
        rows = np.flatnonzero(~np.isnan(self.parameters[:, : self.objective.model.n_params]).any(1))
        keys = self.differences[rows] @ np.array([16, 2]) + self.explosive[rows]
        for members in groups(keys, rows):
            d, D = self.differences[members[0]].tolist()
            objective = replace(self.objective, model=replace(self.objective.model, d=d, D=D))
            if self.explosive[members[0]]:
                objective = replace(objective, method="css")

            def size(time: int, gapped: bool, model: Model = objective.model) -> int:
                state = model.integrated_size if gapped else model.state_size
                load = state * (state + reach) + time * (model.n_params + gapped * model.lost)
                return power_of_two(2**20 / load, 32 if workers.platform == "cpu" else 4096)

            def each(block: Block, device: Any, objective: Objective = objective) -> None:
                work(Route(replace(objective, gaps=block.gaps), resumed), block, device)

            shortest = {"shortest": _SHORTEST_UPDATE} if resumed else {}
            blocks = plan(members, spans[members], gaps[members], size, workers.threads, **shortest)
            run(blocks, each, workers, "Filtering")

    def tile(self, block: Block) -> np.ndarray:
        return padded(self.parameters[block.rows], block.shape[0])


def filter_one(
    route: Route, vector: Any, y: Any, exog: Any, start: State | None
) -> tuple[Innovations, State]:
    """One series by its route."""
    objective, model = route.objective, route.objective.model
    params = model.unpack(vector)
    if objective.conditional and not route.resumed:
        return filters.run_conditional(params, model, y, exog, objective.skipped)
    return filters.run(params, model, y, exog, objective.gaps, start)


def _filter_tile(route: Route, *tile: Any) -> Any:
    def one(vector: Any, *rest: Any) -> Any:
        found, state = filter_one(route, vector, *rest)
        noise = route.objective.noise
        terms = log_terms(found.values, found.variances, noise, vector[-1])
        if noise != "normal":  # After a gap, an innovation no longer has the noise's law.
            sigma2 = route.objective.model.unpack(vector).sigma2
            terms = jnp.where(found.variances > sigma2 * (1 + 1e-9), np.nan, terms)
        return found, state, terms.sum()

    return jax.vmap(one)(*tile)


def _run_filter(route: Route, device: Any, *tile: Any) -> Any:
    # Filters differ by the model and the kind of likelihood alone: share their compilations.
    objective = route.objective
    plain = replace(
        objective, method="css" if objective.conditional else "ml", pinned=(), penalty=None
    )
    return Kernel(_filter_tile, route._replace(objective=plain))(device, *tile)


def state_of(fitted: Fitted, panel: Panel, route: Route, block: Block, device: Any) -> State:
    """The states of one block, on its device."""
    return _run_filter(
        route, device, fitted.tile(block), *panel.aligned(block.rows, block.shape), None
    )[1]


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
        whole[target] = np.asarray(part).ravel()[source]


def innovations(fitted: Fitted, panel: Panel, workers: Workers) -> Innovations:
    """Flat arrays, laid out like the panel's values."""
    result, (first, span, gaps) = _blank_innovations(panel), panel.survey

    def work(route: Route, block: Block, device: Any) -> None:
        rows = block.rows
        found = _run_filter(
            route, device, fitted.tile(block), *panel.aligned(rows, block.shape), None
        )[0]
        _scatter(result, found, panel.offsets[rows] + first[rows], 0 * rows, span[rows])

    fitted.visit(span, gaps, work, workers)
    return result


def _blank_states(fitted: Fitted, count: int, unknown: bool) -> State:
    size, lost = fitted.objective.model.integrated_size, fitted.objective.model.lost * unknown
    diffuse = Diffuse(np.zeros((count, lost, lost)), np.zeros(count, int))  # type: ignore[arg-type]
    return State(np.zeros((count, size)), np.zeros((count, size, size)), diffuse)  # type: ignore[arg-type]


def _store(into: State, rows: np.ndarray, state: State) -> None:
    for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(state), strict=True):
        corner = tuple(
            slice(min(a, b)) for a, b in zip(whole.shape[1:], part.shape[1:], strict=True)
        )
        whole[(rows, *corner)] = np.asarray(part)[(slice(len(rows)), *corner)]


def load(states: States, model: Model, block: Block) -> State:
    """The stored states of one block, cut to the size of its own model."""
    (mean, cov, (unknown, rank)), size, rows = states.state, model.integrated_size, block.rows
    diffuse = Diffuse(unknown[rows, : model.lost, : model.lost], rank[rows])
    state = State(mean[rows, :size], cov[rows, :size, :size], diffuse)
    return jax.tree.map(lambda x: padded(x, block.shape[0]), state)


def end_states(fitted: Fitted, panel: Panel, workers: Workers) -> States:
    """The state of every series after the whole panel."""
    _, span, gaps = panel.survey
    state = _blank_states(fitted, len(panel), bool(gaps.any()))

    def work(route: Route, block: Block, device: Any) -> None:
        _store(state, block.rows, state_of(fitted, panel, route, block, device))

    fitted.visit(span, gaps, work, workers)
    return States(state, pending(panel))


def advance(
    fitted: Fitted, states: States, new: Panel, workers: Workers
) -> tuple[Innovations, States, np.ndarray]:
    """Filter new values. Returns their innovations, the next states and their log-likelihood."""
    result, loglik = _blank_innovations(new), np.zeros(len(new))
    state = _blank_states(fitted, len(new), bool(states.state.diffuse.cov.size))
    seen = new.survey.span > 0
    steps = np.where(seen, states.pending + new.lengths, 0)

    def work(route: Route, block: Block, device: Any) -> None:
        rows, start = block.rows, load(states, route.objective.model, block)
        window = new.window(rows, -states.pending[rows], steps[rows], block.shape)
        found, end, total = _run_filter(route, device, fitted.tile(block), *window, start)
        _scatter(result, found, new.offsets[rows], states.pending[rows], (new.lengths * seen)[rows])
        _store(state, rows, end)
        loglik[rows] = np.asarray(total)[: len(rows)]

    fitted.visit(steps, np.ones(len(new), bool), work, workers, resumed=True)
    return result, States(state, pending(new) + np.where(seen, 0, states.pending)), loglik
