"""How many series a kernel takes, and how many searches it runs side by side."""

from typing import NamedTuple

from jarma._backend.lanes import GRADIENT_SHARING, HESSIAN_SHARING, hessian_lanes
from jarma._batching.schedule import power_of_two
from jarma._objectives.objective import Objective


class Tiling(NamedTuple):
    series: int
    """Series in one call of a kernel."""
    secant_lanes: int
    exact_lanes: int


def tiling(objective: Objective, time: int, platform: str) -> Tiling:
    """Sizes for a batch of one model and length bucket, however many series it has.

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
    if not objective.runs_filter:
        return Tiling(64, 8, 4) if time <= 4096 else Tiling(1, 1, 1)
    most = 384 if data <= 512 else 256  # Larger blocks idle fewer lanes, but slow a small batch.
    series = min(power_of_two(min(2**20 / data, 2**27 / (state * time)), 512), most)
    exact = hessian_lanes(state * directions)
    if series <= 4:
        return Tiling(series, 1, 1)
    if objective.gaps and state <= 8000:  # Fewer lanes than 16 are no faster than one.
        return Tiling(series, 32 if state <= 2000 else 16, min(16, series))
    if 300 < state <= 2000:
        return Tiling(min(series, 128), 8, min(exact, 4))  # Faster in a small batch, and no slower.
    return Tiling(series, 32 if state <= 500 else 16 if state <= 2000 else 1, min(exact, series))


def mapped_tiling(objective: Objective, time: int, platform: str, block: int = 0) -> Tiling:
    """The same inside a caller's JAX program.

    There the batch is known, so a large block wastes nothing, and idles fewer lanes at its end.
    Where lanes share the cost of dispatch, a small state gets twice as many if a `block` of that
    many series can keep them busy. Short series get fewer for a large Hessian: some follow a ridge
    for a hundred Newton steps, and the other lanes would idle meanwhile.
    """
    series, secant, exact = sizes = tiling(objective, time, platform)
    if platform != "cpu":
        return sizes
    if GRADIENT_SHARING > 1 and secant >= 32 and not objective.gaps:
        series, secant = 2 * series, secant * (2 if block >= 64 * secant else 1)
    sharing = min(HESSIAN_SHARING, 2) if time <= 256 and exact == 8 else HESSIAN_SHARING
    return Tiling(
        series=8 * series,
        secant_lanes=secant * GRADIENT_SHARING if secant > 1 else 1,
        exact_lanes=exact * sharing if exact > 1 else 1,
    )
