"""Estimate every series of a panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jarma._batching.kernels import Kernel
from jarma._batching.panel import Panel
from jarma._batching.schedule import Block, Workers, padded, plan, power_of_two, run
from jarma._estimation.candidates import Table
from jarma._estimation.direct import Direct, direct_block
from jarma._estimation.objective import Objective
from jarma._estimation.solution import Solution
from jarma._estimation.solve import (
    Problem,
    Recipe,
    Score,
    finish_block,
    score_block,
    search_block,
)
from jarma._estimation.starts import table_for


class Tiling(NamedTuple):
    series: int
    """Series in one call of a kernel."""
    secant_lanes: int
    exact_lanes: int


def tiling(objective: Objective, time: int, platform: str) -> Tiling:
    """Sizes for one model and length bucket. They never depend on the size of the batch.

    On a CPU the lanes' state should stay in cache; a large state vectorises along its own
    axis, so one lane is enough. An accelerator wants as many lanes as its memory holds.
    """
    model, directions = objective.model, objective.size + 1
    columns = model.n_linear + 1
    size = model.integrated_size if objective.gaps else model.state_size
    state = directions * (size * (columns + (size if objective.gaps else 2)) + columns**2)
    data = time * (columns + (model.lost if objective.gaps else 0))
    if platform != "cpu":
        series = power_of_two(min(2**26 / data, 2**27 / (state * directions)), 16384)
        return Tiling(series, power_of_two(min(2**27 / data, 2**27 / state), 32768), series)
    series = power_of_two(min(2**20 / data, 2**27 / (state * time)), 256)
    moving = state * (1 + (objective.most_free or objective.size)) / directions
    secant = 32 if moving <= 500 else 16 if moving <= 2000 else 1
    exact = 16 if state * directions <= 1000 else 8 if state * directions <= 8000 else 1
    return Tiling(series, secant, min(exact, series)) if series > 4 else Tiling(series, 1, 1)


Result = TypeVar("Result", Solution, Score)


def solve_panel(
    panel: Panel,
    objective: Objective,
    solve: Callable[[Objective, Tiling, Block, Any], Result],
    workers: Workers,
) -> Result:
    """Collect `solve(objective, tiling, block, device)` over the blocks of a panel."""
    collected: dict[str, Any] = {}

    def variant(time: int, gaps: bool) -> tuple[Objective, Tiling]:
        chosen = replace(objective, gaps=gaps)
        return chosen, tiling(chosen, time, workers.platform)

    def work(block: Block, device: Any) -> None:
        found = jax.device_get(solve(*variant(block.shape[1], block.gaps), block, device))
        if not collected:
            blank = jax.tree.map(lambda x: np.empty((len(panel), *x.shape[1:]), x.dtype), found)
            collected.setdefault("result", blank)  # Atomic, should two threads get here.
        for whole, part in zip(collected["result"], found, strict=True):
            whole[block.rows] = part[: len(block.rows)]

    # Where gaps cannot be served, the gap-free kernel reports them in the status.
    gaps = panel.survey.gaps & (objective.method in ("ml", "uls"))
    rows, spans = np.arange(len(panel)), panel.survey.span
    blocks = plan(rows, spans, gaps, lambda *key: variant(*key)[1].series, workers.threads)
    run(blocks, work, workers, "Fitting")
    return collected["result"]


def _problem(panel: Panel, block: Block, held: np.ndarray, start: np.ndarray) -> Problem:
    filled = padded(held, block.shape[0], np.nan), padded(start, block.shape[0])
    return Problem._make((*panel.aligned(block.rows, block.shape), *filled))


class Task(NamedTuple):
    """An optimisation of every series of a panel."""

    panel: Panel
    recipe: Recipe
    held: np.ndarray
    start: np.ndarray
    """(series, given, arma)"""
    max_iter: int
    table: Table | None = None
    """Candidates to screen in place of the model's own."""

    def _stages(
        self, objective: Objective, sizes: Tiling, block: Block, device: Any, second: Kernel
    ) -> Any:
        rows = block.rows
        problem = _problem(self.panel, block, self.held[rows], self.start[rows])
        limits = np.int64(len(rows)), np.int64(self.max_iter)
        recipe = replace(self.recipe, objective=objective, lanes=sizes.secant_lanes)
        search = Kernel(search_block, recipe, hot=recipe.optimizer is None).request(
            device, problem, self.table, *limits
        )
        finish = second.request(device, search.outputs, *limits)
        return finish(search(problem, self.table, *limits), *limits)

    def fit(self, workers: Workers) -> Solution:
        """Both stages."""
        task = self._replace(
            table=self.table or table_for(self.recipe.objective.model, self.recipe.starts)
        )

        def solve(objective: Objective, sizes: Tiling, block: Block, device: Any) -> Solution:
            second = Kernel(finish_block, objective, sizes.exact_lanes, hot=True)
            return task._stages(objective, sizes, block, device, second)

        return solve_panel(self.panel, self.recipe.objective, solve, workers)

    def score(self, workers: Workers) -> Score:
        """The first stage alone, from the given starts."""

        def solve(objective: Objective, sizes: Tiling, block: Block, device: Any) -> Score:
            return self._stages(objective, sizes, block, device, Kernel(score_block, objective))

        return solve_panel(self.panel, self.recipe.objective, solve, workers)


def direct_panel(panel: Panel, direct: Direct, workers: Workers) -> Solution:
    """Apply a preliminary estimator."""
    model = direct.model

    def solve(objective: Objective, sizes: Tiling, block: Block, device: Any) -> Solution:
        problem = _problem(
            panel, block, np.zeros((0, model.n_params)), np.zeros((0, 0, model.n_arma))
        )
        return Kernel(direct_block, direct)(device, problem, np.int64(len(block.rows)))

    return solve_panel(panel, Objective(model, direct.method), solve, workers)
