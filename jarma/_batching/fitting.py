"""Carry out a plan: estimate every series of a panel."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jarma._backend.arrays import host
from jarma._backend.kernels import Kernel
from jarma._batching.plan import Job, Part, Tiling, accelerated_tiling, device_for, plan, tiling
from jarma._batching.schedule import Block, Workers, blocks_of, cut, padded, run
from jarma._compat.whole_loops import Whole
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status, is_bad_data
from jarma._estimation import impulses, stages
from jarma._estimation.direct import Direct, direct_block
from jarma._estimation.general import General
from jarma._estimation.solution import Solution
from jarma._estimation.stages import Limits, Recipe
from jarma._likelihood.expanded import size_class
from jarma._objectives.objective import Problem
from jarma._optimiser.multistart import Minimum
from jarma._starts.candidates import CandidateTable
from jarma._starts.proposals import table_for

Solver = Callable[[Block, jax.Device], Solution]

_log = logging.getLogger("jarma")


def _gathered(count: int, work: Iterable[tuple[str, Block, Solver]], workers: Workers) -> Solution:
    """Solve every block on the device that it names, and put its rows in their places."""
    solvers, gathered = {id(job[1]): job for job in work}, list[Solution]()

    def store(block: Block, device: jax.Device) -> None:
        found = solvers[id(block)][2](block, device)
        if not gathered:  # Should two threads get here, both go on with the first entry.
            gathered.append(Solution._make(np.empty((count, *x.shape[1:]), x.dtype) for x in found))
        for whole, part in zip(gathered[0], found, strict=True):
            whole[block.rows] = part

    for name in sorted({name for name, _, _ in solvers.values()}):
        blocks = [block for own, block, _ in solvers.values() if own == name]
        run(blocks, store, workers.on(name), "Fitting")
    return gathered[0]


def _first_rows(solution: Solution, count: int) -> Solution:
    return Solution._make(np.asarray(x)[:count] for x in solution)


def widened(found: Solution, places: np.ndarray, size: int) -> Solution:
    """With the parameters at `places` among `size`, and zeros for the others."""

    def spread(x: Any, *at: np.ndarray) -> Any:
        whole: Any = np.zeros((len(x), *[size] * len(at)), x.dtype)
        whole[:, *at] = x
        return whole

    cov = spread(found.cov, places[:, None], places) if found.cov.size else found.cov
    parameters, dropped = (spread(x, places) for x in (found.parameters, found.dropped))
    return found._replace(parameters=parameters, cov=cov, dropped=dropped)


class Task(NamedTuple):
    """An optimisation of every series of a panel."""

    panel: Panel
    recipe: Recipe
    held: np.ndarray
    start: np.ndarray
    """(series, given, arma)"""
    max_iter: int
    table: CandidateTable | None = None
    """Candidates to screen in place of the model's own."""
    candidates_of: int = 0
    """In an order search, how many series it has. The rows then hold trailing lags at zero."""
    exact: bool = True
    """If not, there are no Newton steps, and only the ARMA coefficients are estimated."""

    @property
    def model(self) -> Model:
        return self.recipe.objective.model

    def of_rows(self, rows: np.ndarray) -> "Task":
        return self._replace(
            panel=self.panel.select(rows), held=self.held[rows], start=self.start[rows]
        )

    def job(self, rows: np.ndarray, shortcuts: bool = True) -> Job:
        """What the plan for these rows depends on."""
        survey, recipe = self.panel.survey, self.recipe
        return Job(
            objective=recipe.objective,
            searches=max(recipe.starts + self.start.shape[1], 1),
            spans=survey.span[rows],
            missing=survey.missing[rows],
            used=self.held[rows, : self.model.n_arma] != 0 if self.candidates_of else None,
            series=self.candidates_of or len(self.panel),
            external=recipe.optimizer is not None,
            shortcuts=shortcuts,
        )

    def fit(self, workers: Workers) -> Solution:
        """The series that a shortcut leaves in doubt are solved again without one."""
        doubtful = np.zeros(len(self.panel), bool)
        found = self._fit(np.arange(len(self.panel)), workers, doubtful, shortcuts=True)
        if len(again := np.flatnonzero(doubtful)):
            better = self._fit(again, workers, doubtful, shortcuts=False)
            for whole, part in zip(found, better, strict=True):
                whole[again] = part[again]
        return found

    def _fit(
        self, rows: np.ndarray, workers: Workers, doubtful: np.ndarray, shortcuts: bool
    ) -> Solution:
        work, spans = [], self.panel.survey.span
        for part in plan(self.job(rows, shortcuts), workers.platform):
            _log.info("%s", part)
            kernels, gaps = part.kernels, part.objective.gaps
            if isinstance(kernels, General):
                shares = cut(rows[part.rows], kernels.most_series(part.time), workers.cores)
                blocks = [Block(x, (0, 0), gaps).cut_to_size(spans) for x in shares]
            else:
                threads = 1 if part.accelerator else workers.threads
                shares = cut(rows[part.rows], kernels.series, threads)
                blocks = [Block(x, (kernels.series, part.time), gaps) for x in shares]
            solver = partial(self._solve, part, doubtful)
            work += [(part.accelerator, block, solver) for block in blocks]
        return _gathered(len(self.panel), work, workers)

    def _solve(
        self, part: Part, doubtful: np.ndarray, block: Block, device: jax.Device
    ) -> Solution:
        """One block, laid out as in the task's model."""
        rows, model = block.rows, part.objective.model
        held, start = self.held[rows], self.start[rows]
        if model != self.model:
            places = model.positions_in(self.model)
            held, start = held[:, places], start[..., places[: model.n_arma]]
        size = block.shape[0]
        y, exog = self.panel.aligned(rows, block.shape)
        problem = Problem._make((y, exog, padded(held, size, np.nan), padded(start, size)))
        if part.impulses:
            problem = impulses.filled(problem, model, part.impulses)

        recipe, table = self.recipe.using(part.minimised), self.table
        table = table or table_for(model, recipe.starts)
        # NumPy's scalars have the shape and type by which a kernel knows its arguments.
        final = np.bool_(recipe.optimizer is not None)
        limits = Limits._make((np.int64(len(rows)), np.int64(self.max_iter), final))
        if isinstance(part.kernels, General):
            with host(device):
                found = stages.solve_on_host(
                    recipe, part.kernels, problem, table, limits, self.exact
                )
        else:
            found = _tuned(recipe, part.kernels, problem, table, limits, self.exact, device)
            found = _first_rows(found, len(rows))

        if part.impulses:
            offsets = impulses.log_start_jacobian(y[: len(rows)], exog[: len(rows)], model)
            found = impulses.unfilled(found, model, part.impulses, offsets)
            doubtful[rows] = np.isnan(offsets)
        elif not recipe.objective.evaluator.runs_filter:
            vouched = (found.status == Status.CONVERGED) & np.isfinite(found.loglik)
            doubtful[rows] = ~(vouched | is_bad_data(found.status))
        return found if model == self.model else widened(found, places, self.held.shape[1])


def _tuned(
    recipe: Recipe,
    sizes: Tiling,
    problem: Problem,
    table: CandidateTable | None,
    limits: Limits,
    exact: bool,
    device: jax.Device,
) -> Solution:
    """The three stages as kernels of their own, which compile side by side."""
    objective, count = recipe.objective, len(problem.y)
    set_up = Kernel(stages.set_up_block, recipe).request(device, problem, table, limits)

    # The last stage takes longest to compile, so it is requested before the second.
    like = Minimum._make((np.zeros((objective.size, count)), *np.zeros((2, count))))
    whole = Whole.INNERMOST if objective.evaluator.runs_filter else Whole.NONE
    last = Kernel(stages.finish_block, objective, sizes.exact_lanes * exact, whole=whole)
    finish = last.request(device, set_up.outputs[0], like, limits)
    if recipe.optimizer is not None:
        whole = Whole.NONE
    elif objective.family.needs_only_sums and objective.evaluator.runs_filter:
        whole = Whole.OUTERMOST
    second = Kernel(stages.search_block, recipe, sizes.secant_lanes, whole=whole)
    search = second.request(device, set_up.outputs, limits)

    # XLA admits few launches at a time, and one that waits for its inputs counts among them.
    setup = jax.block_until_ready(set_up(problem, table, limits))
    return finish(setup[0], jax.block_until_ready(search(setup, limits)), limits)


def direct_panel(panel: Panel, direct: Direct, workers: Workers) -> Solution:
    """Apply a preliminary estimator."""
    model, spans = direct.model, panel.survey.span
    accelerator, _ = device_for(len(panel), workers.platform)

    def size(time: int, _gaps: bool) -> int:
        if accelerator:
            fitting = accelerated_tiling(direct.objective, time, 1, workers.platform.memory).series
            return min(fitting, size_class(len(panel), 1))
        return 1 if len(panel) == 1 else tiling(direct.objective, time).series

    def solver(block: Block, device: jax.Device) -> Solution:
        count, (y, exog) = block.shape[0], panel.aligned(block.rows, block.shape)
        held, start = np.full((count, model.n_params), np.nan), np.zeros((count, 0, model.n_arma))
        problem, real = Problem._make((y, exog, held, start)), len(block.rows)
        mapped = None if accelerator else np.int64(real)
        return _first_rows(Kernel(direct_block, direct)(device, problem, mapped), real)

    threads = 1 if accelerator else workers.threads
    blocks = blocks_of(np.arange(len(panel)), spans, spans < 0, size, threads)
    return _gathered(len(panel), ((accelerator, block, solver) for block in blocks), workers)
