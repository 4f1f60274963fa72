"""Estimate every series of a panel."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jarma._batching.kernels import Kernel
from jarma._batching.panel import Panel
from jarma._batching.schedule import Block, Workers, padded, plan, run
from jarma._batching.tiling import LONE, Tiling, tiling
from jarma._estimation.candidates import Table
from jarma._estimation.direct import Direct, direct_block
from jarma._estimation.intake import Problem
from jarma._estimation.objective import Objective
from jarma._estimation.shortcut import left_in_doubt, shortcut
from jarma._estimation.solution import Solution
from jarma._estimation.solve import (
    Found,
    Limits,
    Recipe,
    Score,
    finish_block,
    score_block,
    search_block,
    set_up_block,
)
from jarma._estimation.starts import table_for

Result = TypeVar("Result", Solution, Score)


def solve_panel(
    panel: Panel,
    objective: Objective,
    solve: Callable[[Objective, Tiling, Block, Any], Result],
    workers: Workers,
    shortcuts: bool = False,
) -> Result:
    """Collect `solve(objective, tiling, block, device)` over the blocks of a panel.

    With `shortcuts`, a faster objective is tried where there is one. The series that it does not
    settle are then solved with the plain one.
    """
    collected: dict[str, Any] = {}

    # Where gaps cannot be served, the gap-free kernel reports them in the status.
    gaps = panel.survey.gaps & (objective.method in ("ml", "uls"))

    def attempt(rows: np.ndarray, shortcuts: bool) -> np.ndarray:
        """Solve some rows, and return those that a shortcut left in doubt."""
        doubtful = [rows[:0]]

        @cache
        def variant(time: int, gaps: bool) -> tuple[Objective, Tiling]:
            chosen = replace(objective, gaps=gaps)
            chosen = shortcut(chosen, time) if shortcuts else chosen
            return chosen, LONE if workers.lone else tiling(chosen, time, workers.platform)

        def work(block: Block, device: Any) -> None:
            chosen, sizes = variant(block.shape[1], block.gaps)
            found = solve(chosen, sizes, block, device)
            found = jax.tree.map(lambda x: np.asarray(x)[: len(block.rows)], found)
            if not collected:
                blank = jax.tree.map(lambda x: np.empty((len(panel), *x.shape[1:]), x.dtype), found)
                collected.setdefault("result", blank)  # Atomic, should two threads get here.
            for whole, part in zip(collected["result"], found, strict=True):
                whole[block.rows] = part
            if not chosen.runs_filter:
                doubtful.append(block.rows[left_in_doubt(found.status, found.loglik)])

        spans = panel.survey.span[rows]
        blocks = plan(
            rows, spans, gaps[rows], lambda *key: variant(*key)[1].series, workers.threads
        )
        run(blocks, work, workers, "Fitting")
        return np.concatenate(doubtful)

    if len(doubtful := attempt(np.arange(len(panel)), shortcuts)):
        attempt(doubtful, shortcuts=False)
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
        self, objective: Objective, sizes: Tiling, block: Block, device: Any, last: Kernel
    ) -> Any:
        rows = block.rows
        problem = _problem(self.panel, block, self.held[rows], self.start[rows])
        final = self.recipe.optimizer is not None
        limits = Limits(np.int64(len(rows)), np.int64(self.max_iter), np.bool_(final))
        recipe = replace(self.recipe, objective=objective, lanes=sizes.secant_lanes)
        set_up = Kernel(set_up_block, recipe).request(device, problem, self.table, limits)

        # The last stage takes longest to compile, so it is requested before the second.
        each = np.empty(sizes.series)
        like = Found._make([np.empty((objective.size, sizes.series)), each, each])
        finish = last.request(device, set_up.outputs.examined, like, limits)
        hot = objective.runs_filter and not final
        search = Kernel(search_block, recipe, hot=hot).request(device, set_up.outputs, limits)

        setup = set_up(problem, self.table, limits)
        return finish(setup.examined, search(setup, limits), limits)

    def fit(self, workers: Workers) -> Solution:
        """All stages."""
        task = self._replace(
            table=self.table or table_for(self.recipe.objective.model, self.recipe.starts)
        )

        def solve(objective: Objective, sizes: Tiling, block: Block, device: Any) -> Solution:
            last = Kernel(finish_block, objective, sizes.exact_lanes, hot=objective.runs_filter)
            return task._stages(objective, sizes, block, device, last)

        shortcuts = self.recipe.optimizer is None
        return solve_panel(self.panel, self.recipe.objective, solve, workers, shortcuts)

    def score(self, workers: Workers) -> Score:
        """Without the exact Newton steps, from the given starts."""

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
