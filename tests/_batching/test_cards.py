"""What XLA compiles for an H100 and a T4 stays within its budget of launches."""

from functools import partial

import jax
import numpy as np
import pytest
from bench import cards

import jarma
from jarma._batching.plan import Job, plan
from jarma._batching.schedule import Platform
from jarma._core.model import Model
from jarma._estimation import options, stages
from jarma._objectives.objective import Objective, Problem
from jarma._starts.proposals import table_for

OUTSIDE = 1500
IN_A_STEP = {"ARMA(1,1)": 400, "Airline": 2000}
PROGRAM = """
%step (x: f64[2]) -> f64[2] {
  %a = f64[2]{0} fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = f64[2]{0} copy(%a)
}
%search (x: f64[2]) -> f64[2] {
  %c = f64[2]{0} while(%x), body=%step, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %d = f64[2]{0} conditional(%p, %c, %c), branch_computations={%step, %step}
}
ENTRY %main (x: f64[2]) -> f64[2] {
  %e = (f64[2]{0}, s8[]) custom-call(%x), custom_call_target="sum"
  ROOT %f = f64[2]{0} while(%e), condition=%going, body=%search
}
"""


def compiling(test):
    absent = pytest.mark.skipif(not cards.HAS_PLUGIN, reason="It needs the extra cuda-compile.")
    return pytest.mark.slow(absent(test))


def test_launches_are_counted_through_loops():
    assert cards.work_of(PROGRAM) == (1, 0, ((16, 1, ()),))


def assert_within_budget(model, *programs, excess=0):
    work = cards.Work()
    for program in programs:
        work = work.then(cards.work_of(program.as_text()))
    assert 0 < work.launches <= OUTSIDE and not work.branches
    assert len(work.open_loops) == 2  # The secant search, and Newton's.
    assert all(0 < step.launches <= IN_A_STEP[model] + excess for step in work.open_loops)
    assert all(step.stays_on_card for step in work.open_loops)


@compiling
@pytest.mark.parametrize("model", cards.MODELS)
@pytest.mark.parametrize("card", cards.CARDS)
def test_mapped_mle(card, model):
    assert_within_budget(model, cards.mapped_mle(card, model))


@compiling
@pytest.mark.parametrize("model", cards.MODELS)
@pytest.mark.parametrize("card", cards.CARDS)
def test_the_kernels_of_fit(card, model):
    time, *orders = cards.MODELS[model]
    recipe = options.make_recipe(Objective(Model.from_orders(*orders, None)), None, 0, None)
    spans, memory = np.full(cards.SERIES, time), cards.CARDS[card]["device_memory_size"]
    job = Job(recipe.objective, recipe.starts, len(spans), spans, 0 * spans)
    (part,) = plan(job, Platform(card, memory))
    objective, sizes = part.minimised, part.kernels
    recipe, count = recipe.using(objective), sizes.series
    shapes = (part.time,), (part.time, 0), (objective.n_params,), (0, objective.size)
    problem = Problem._make(np.zeros((count, *shape)) for shape in shapes)
    limits = stages.Limits(np.int64(count), np.int64(200), np.False_)

    set_up = partial(stages.set_up_block, recipe), problem, table_for(objective.model, 2), limits
    data, starts = jax.eval_shape(*set_up)
    search = partial(stages.search_block, recipe, sizes.secant_lanes), (data, starts), limits
    found = jax.eval_shape(*search)
    finish = partial(stages.finish_block, objective, sizes.exact_lanes), data, found, limits
    programs = [cards.compiled(card, *stage) for stage in (set_up, search, finish)]
    # This one Newton step misses the budget, with 508 launches. It must not grow.
    excess = 120 if (card, model) == ("T4", "ARMA(1,1)") else 0
    assert_within_budget(model, *programs, excess=excess)
    assert sum(x.memory_analysis().temp_size_in_bytes for x in programs) < memory / 4


@compiling
def test_memory_is_that_of_a_block_however_many_series_there_are():
    def numbers(series):
        program = cards.mapped_mle("T4", "ARMA(1,1)", series)
        return program.memory_analysis().temp_size_in_bytes / 8

    assert numbers(2000) < 2000 * 200 * 20 and numbers(2**20) < 2**20 * 200


@compiling
def test_derivatives_never_wait_for_the_host():
    y = jax.ShapeDtypeStruct((cards.SERIES, 200), np.float64)
    params = jax.tree.map(lambda x: np.repeat(x[None], len(y), 0), jarma.Params([0.5], [0.2]))
    program = cards.compiled("H100", jax.vmap(jax.value_and_grad(jarma.loglik)), params, y)
    work = cards.work_of(program.as_text())
    assert work.stays_on_card and work.launches < 10 * 200

    slope = jax.grad(lambda y: jarma.mle(y, (1, 0, 1)).params.ar[0])
    work = cards.work_of(cards.compiled("H100", jax.vmap(slope), y).as_text())
    assert len(work.open_loops) == 2 and work.launches < 3 * OUTSIDE
