"""How a job is done: on which device, by which filter and kernels, and in what blocks.

`plan` is a pure function of the job and the platform. It never asks what is cached, so a repeated
call gives identical numbers. The measurements are from two cores and JAX 0.10.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jarma._batching.schedule import Platform, capacity, groups, power_of_two
from jarma._compat.compiler import DISPATCHES_EACH
from jarma._core.model import LIMITS, Model
from jarma._estimation.general import General, general_kernels, has_general_kernels
from jarma._estimation.impulses import with_impulses
from jarma._likelihood.expanded import USUAL_LAGS, lag_class, size_class
from jarma._objectives.evaluators import LagSums, Scan
from jarma._objectives.objective import Objective

# The CPU or an accelerator. No card has measured these.
_ACCELERATED_SERIES = 4096
"""A fit takes some 40,000 launches, or 0.2 s at 5 us each. Two cores fit so many in that time."""
_SHARE_OF_MEMORY = 4
"""One block may fill this part of a card, as two are in flight."""

# General or tuned kernels, on a CPU.
MANY_SERIES = 512
"""Tuned kernels take 10 s to compile for each model, and then fit four to eight times as fast."""
_MANY_VALUES = 1 << 20
"""So many values in fewer series keep general kernels busy for about that long."""
_LONG_SERIES = 1 << 16
_SHORT_SERIES = 1 << 12
"""General kernels come in two classes of length. The longer clears a larger tape on every pass."""
_FEW_SERIES = 32
"""Fewer share the kernels for `USUAL_LAGS`, so that a new order compiles nothing."""
_FEW_LAGS = 8

# Buckets of length, for tuned kernels.
_LONGEST_SHARED = 1024
_PADDING_A_SERIES_SAVES = 32
"""Moving one series to tuned kernels saves as much as it costs to double the bucket of so many."""
_SHORTEST = 128

# Gaps: impulse regressors for Schur's filter, or Kalman's.
_IMPULSES = np.array([3, 7, 11, 15, 23, 31, 47, 63, 95, 127])
"""Each count needs kernels of its own, so a group of series is padded to one of these.

General kernels are shared between jobs, and take every second one unless the job is tiny.
"""
_IMPULSE_COST = {"lone": 25, "general": 5, "tuned": 3}
"""Of a number in Schur's state, in numbers of Kalman's. For a lone series it includes compiling."""
_LEFT_OVER_COST = 8
"""Series that are too few for tuned kernels are slower, by up to the factor above."""

# Lag sums in place of the filter. With them a million points take 80 ms.
_LAG_SUMS_TIME = 1 << 18
_LAG_SUMS_COEFFICIENTS = 10
_LAG_SUMS_LINEAR = 7
_LAG_SUMS_SHORT = 4096
"""Series up to this length share a block and its lanes. A longer one has its own."""

# Blocks on a CPU. Larger ones leave fewer lanes idle at their end, but slow a small batch.
_BLOCK_NUMBERS, _BLOCK_WORK = 1 << 20, 1 << 27
"""The most data in a block, and the most numbers that one gradient of all its series updates."""
_BLOCK_SERIES = (1024, 512), (np.inf, 256)
"""The most series, by the most data that one has."""
_TOO_FEW_FOR_LANES = 4

# Lanes on a CPU, for secant and for Newton steps, by the most numbers in a lane's state. With these
# all stay in cache: twice the secant lanes and half the others were from 2% faster to 10% slower.
_REVERSE_LANES = (50, 32, 16), (150, 16, 8)
_FORWARD_LANES = (2000, 32, 16), (8000, 16, 8)
_SHORT_STATE, _MANY_COLUMNS_LANES = 20, (600, 16, 1)
"""Many columns and fewer lags than this leave no long axis to vectorise but the lanes."""
_SLOW_IN_REVERSE = range(7, 20)
"""With gaps the way back sums over a matrix, which is slower than forward mode at these lags."""
_LONGEST_TAPE = 1 << 23
"""Numbers that reverse mode writes down at a time, in all lanes."""

# Inside a caller's program, where the batch is known and so a large block wastes nothing.
_UNKNOWN_MEMORY = 16 << 30
"""Which card will run the program is not known, so a small one is assumed."""
_MAPPED_BLOCKS = 8
"""A block holds so many of `fit`'s."""
_DISPATCHED_LAGS, _DISPATCHED_LANES = 512, 128
"""JAX 0.10 dispatches each operation on its own, a cost that more lanes share. Their states then
hold so many lags in all, in at most so many lanes; twice as many for the secant steps of a block
with eight series a lane."""


class Job(NamedTuple):
    """All that a plan depends on."""

    objective: Objective
    searches: int
    """For each series, at most."""
    series: int
    """In the whole call. In an order search, each has several of the rows below."""
    spans: np.ndarray
    missing: np.ndarray
    """How many values each series lacks between its first and last."""
    used: np.ndarray | None = None
    """(series, arma), if the series differ in their orders: which coefficients each has."""
    external: bool = False
    """Whether a caller's optimiser takes the steps."""
    shortcuts: bool = True
    """Whether to try evaluators that may leave a series to be fitted again."""


class Tiling(NamedTuple):
    """The shape of a tuned kernel."""

    evaluator: Scan
    series: int
    secant_lanes: int
    exact_lanes: int

    def __str__(self) -> str:
        way = "a filter" if self.evaluator.runs_filter else "lag sums"
        return f"tuned kernels for {self.series} series, by {way} in {self.evaluator.mode} mode"


class Part(NamedTuple):
    """Series that share their kernels."""

    rows: np.ndarray
    """The longest series comes first."""
    objective: Objective
    """Before any impulses are added. It lacks the lags that none of these series has."""
    impulses: int
    time: int
    """What the series are padded to."""
    kernels: General | Tiling
    reason: str
    accelerator: str = ""
    """The name of the one that it runs on, if not on the CPU."""

    @property
    def minimised(self) -> Objective:
        objective = with_impulses(self.objective, self.impulses)
        if isinstance(self.kernels, General):
            return objective
        return replace(objective, evaluator=self.kernels.evaluator)

    def __str__(self) -> str:
        gaps = f", {self.impulses} impulses" if self.impulses else ", gaps" * self.objective.gaps
        series = f"{len(self.rows)} series of up to {self.time} steps{gaps}"
        where = f"{self.kernels}, on {self.accelerator or 'the CPU'}"
        return f"{self.objective.model}, {series}: {where}, as {self.reason}"


def plan(job: Job, platform: Platform) -> list[Part]:
    """Every series of the job is in one part."""
    parts: list[Part] = []
    for rows, time, gaps in _groups(job):
        objective = replace(job.objective, gaps=gaps)
        accelerator, reason = device_for(len(rows), platform)
        if accelerator:
            parts += _accelerated_parts(job, rows, objective, platform, reason)
            continue
        tuned, why = _needs_tuning(job, rows)
        reason = f"{reason} and {why}" if reason else why
        if not tuned:
            parts += _general_parts(job, rows, objective, reason)
            continue
        count = _impulses(job, rows, objective, "tuned")
        served = job.missing[rows] <= count if count else np.ones(len(rows), bool)
        parts.append(_tuned_part(job, rows[served], objective, count, time, reason))
        if len(rest := rows[~served]):
            tuned, reason = _needs_tuning(job, rest)
            if tuned:
                parts.append(_tuned_part(job, rest, objective, 0, time, reason))
            else:
                parts += _general_parts(job._replace(shortcuts=False), rest, objective, reason)
    return parts


def device_for(count: int, platform: Platform) -> tuple[str, str]:
    """The accelerator for so many series, or "" for the CPU; and why, if there was a choice."""
    if not platform.accelerator:
        return "", ""
    if platform.only:
        return platform.accelerator, "no other device was given"
    if count < _ACCELERATED_SERIES:
        return "", f"{platform.accelerator} needs {_ACCELERATED_SERIES} series to pay"
    return platform.accelerator, "the panel is large"


def _groups(job: Job) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Rows by their bucket of length and by whether they take a filter for gaps, longest first."""
    # Where the method cannot serve gaps, the gap-free kernel reports them in the status.
    gaps = (job.missing > 0) & (job.objective.family.method in ("ml", "uls"))
    times = capacity(job.spans)
    if len(times) >= MANY_SERIES and job.used is None:
        times = _shared_buckets(times)
        # A few whole series are far quicker on the tuned kernels of many that have gaps.
        _, bucket = np.unique(times, return_inverse=True)
        gapped, whole = (np.bincount(bucket, flags) for flags in (gaps, ~gaps))
        gaps = gaps | ((gapped >= MANY_SERIES) & (whole < MANY_SERIES))[bucket]
    order = np.argsort(-job.spans, kind="stable")
    for rows in groups(-(2 * times + gaps)[order], order):
        yield rows, int(times[rows[0]]), bool(gaps[rows[0]])


def _shared_buckets(times: np.ndarray) -> np.ndarray:
    """Move series to a longer bucket, where that makes one large job out of small ones."""
    times = times.copy()
    for top in np.unique(times[times <= _LONGEST_SHARED])[::-1]:
        members = times == top
        own = members.sum()
        for time in np.unique(times[times < top]):
            count = (times == time).sum()
            padding = count * (top // time - 1)
            if count < MANY_SERIES or (
                own < MANY_SERIES and padding < _PADDING_A_SERIES_SAVES * own
            ):
                members |= times == time
        if own and members.sum() >= MANY_SERIES:
            times[members] = top
    return times


def _needs_tuning(job: Job, rows: np.ndarray) -> tuple[bool, str]:
    """Whether these series get kernels that are compiled for their model, and why."""
    if job.external or not has_general_kernels(job.objective):
        return True, "no general kernel serves these options"
    if job.spans[rows[0]] > _LONG_SERIES:
        return True, "a series is very long"
    if job.used is not None:
        return False, "the orders differ"
    if len(rows) >= MANY_SERIES or job.spans[rows].sum() > _MANY_VALUES:
        return True, "the job is large"
    return False, "the job is small"


def _state_sizes(job: Job, rows: np.ndarray, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """For each series, without the differencing and with it."""
    model = objective.model
    if job.used is None:
        return np.full(len(rows), model.state_size), np.full(len(rows), model.integrated_size)
    ar, ma = model.lags_in_use(job.used[rows].T)
    return np.maximum(ar, ma), np.maximum(ar + model.lost, ma)


def _impulses(job: Job, rows: np.ndarray, objective: Objective, kernels: str) -> int:
    """The count that costs these series least. Those with more gaps take Kalman's filter."""
    if not (job.shortcuts and objective.gaps and objective.family.needs_only_sums):
        return 0
    lags, size = (max(x.max(), 1) for x in _state_sizes(job, rows, objective))
    others = objective.model.n_linear + 1
    counts = _IMPULSES[1::2] if kernels == "general" else _IMPULSES
    counts = counts[counts + others <= LIMITS["regressors"]]
    columns = counts + others
    share = (lags * (columns + 2) + columns**2) / (size * (3 * size + others))
    left = (job.missing[rows, None] > counts).sum(0)
    slowed = np.where((kernels == "tuned") & (left < MANY_SERIES), _LEFT_OVER_COST, 1)
    costs = _IMPULSE_COST[kernels] * share * (len(rows) - left) + slowed * left
    return int(counts[costs.argmin()]) if costs.min(initial=np.inf) < len(rows) else 0


def _general_parts(job: Job, rows: np.ndarray, objective: Objective, reason: str) -> Iterator[Part]:
    """A part for each filter and class of size."""
    lone = job.series < _FEW_SERIES
    count = _impulses(job, rows, objective, "lone" if lone else "general")
    by_kalman = objective.gaps & (job.missing[rows] > count if count else np.ones(len(rows), bool))

    def class_of(size: int, kalman: int) -> int:
        if kalman:  # A step costs the square of the size, so small classes pay for a lone series.
            return lag_class(size, _FEW_LAGS)
        # An order search meets every size, so it does without the class between these two.
        small = not lone and (size <= _FEW_LAGS or job.used is None)
        return lag_class(size, _FEW_LAGS if small else USUAL_LAGS)

    sizes = np.where(by_kalman, *_state_sizes(job, rows, objective)[::-1])
    keys, which = np.unique(2 * sizes + by_kalman, return_inverse=True)
    keys = np.array([2 * class_of(*divmod(key, 2)) + key % 2 for key in keys.tolist()])[which]
    for at in groups(-keys, np.arange(len(rows))):
        (lags, kalman), members = divmod(int(keys[at[0]]), 2), rows[at]
        own, impulses, model = objective, 0 if kalman else count, objective.model
        if job.used is not None:
            own = replace(own, model=model.trimmed(job.used[members].any(0)))
        time = max(int(job.spans[members[0]]), 1)
        longest = _SHORT_SERIES if time <= _SHORT_SERIES else _LONG_SERIES
        # An order search needs few Hessians, so its smaller classes share one kernel for them.
        largest = class_of(model.integrated_size if kalman else model.state_size, kalman)
        exact_lags = max(lags, min(largest, USUAL_LAGS))
        kernels = general_kernels(with_impulses(own, impulses), lags, exact_lags, longest)
        yield Part(members, own, impulses, time, kernels, reason)


def _tuned_part(
    job: Job, rows: np.ndarray, objective: Objective, impulses: int, time: int, reason: str
) -> Part:
    time = _SHORTEST if job.spans[rows[0]] <= _SHORTEST else time
    minimised = with_impulses(objective, impulses)
    shortcut = job.shortcuts and not job.external and _lag_sums(minimised, time)
    return Part(rows, objective, impulses, time, shortcut or tiling(minimised, time), reason)


def _lag_sums(objective: Objective, time: int) -> Tiling | None:
    """Kernels that sum lag products, if the series are long enough for them to pay."""
    model, family = objective.model, objective.family
    exact = family.method == "ml" and family.needs_only_sums
    gap_free = not (objective.gaps or objective.impulses)
    if not (exact and gap_free and model.n_arma) or model.n_linear > _LAG_SUMS_LINEAR:
        return None
    many = model.n_arma >= _LAG_SUMS_COEFFICIENTS
    if model.ma_lags:  # The weights of the inverted MA part must die out within the reach.
        reach = 1 << max(2047, 128 * model.ma_lags + 2 * model.ar_lags).bit_length()
        pays = time >= max(_LAG_SUMS_TIME, 32 * reach)
    else:
        reach = 1 << model.ar_lags.bit_length()
        pays = time >= 4 * reach and (time >= _LAG_SUMS_TIME or many)
    evaluator = LagSums("reverse" if many else "forward", reach=reach)
    sizes = (64, 8, 4) if time <= _LAG_SUMS_SHORT else (1, 1, 1)
    return Tiling(evaluator, *sizes) if pays else None


def _rounded_up(size: int, least: int) -> int:
    """To one of eight sizes in each doubling, so that similar jobs share their kernels."""
    step = max(size_class(size, least) // 16, least)
    return -(-max(size, 1) // step) * step


def _accelerated_parts(
    job: Job, rows: np.ndarray, objective: Objective, platform: Platform, reason: str
) -> Iterator[Part]:
    """Gaps take Kalman's filter, and nothing is cut short: lanes are cheap, and kernels are not."""
    time, model = _rounded_up(int(job.spans[rows[0]]), 16), objective.model
    reach = np.zeros(len(rows), int)
    if job.used is not None:  # Candidates are grouped by how many seasons they reach back.
        reach = (job.used[rows] * _seasonal_lags(model)).max(1, initial=0)
    for members in groups(-reach, np.arange(len(rows))):
        own = objective
        if job.used is not None:
            own = replace(own, model=model.trimmed(_seasonal_lags(model) <= reach[members[0]]))
        sizes = accelerated_tiling(own, time, job.searches, platform.memory)
        # The rounds of an order search differ in size, and would each compile anew.
        count = len(members) if job.used is None else min(4 * job.series, _ACCELERATED_SERIES)
        series = min(_rounded_up(-(-count // -(-count // sizes.series)), 1), sizes.series)
        yield Part(
            rows[members], own, 0, time, sizes._replace(series=series), reason, platform.accelerator
        )


def _seasonal_lags(model: Model) -> np.ndarray:
    """For each ARMA coefficient, its lag in seasons; 0 for a plain one."""
    return np.array([lag * (f.period > 1) for f in model.factors for lag in f.lags], int)


def accelerated_tiling(objective: Objective, time: int, searches: int, memory: int) -> Tiling:
    """As many series as fit in memory, with a lane for every search."""
    (_, numbers), model, directions = _state(objective), objective.model, objective.size + 1
    data = time * (model.n_linear + 2 + (model.lost if objective.gaps else 0))
    search = data + 8 * directions * (numbers + directions)
    each = 8 * (searches * search + 4 * (data + directions**2 * numbers) + 2048)
    series = power_of_two(memory / _SHARE_OF_MEMORY / each, 1 << 17)
    return Tiling(Scan("lanes"), series, series * searches, series)


def _state(objective: Objective) -> tuple[int, int]:
    """The lags in a filter's state, and all the numbers in it."""
    model, columns = objective.model, objective.model.n_linear + 1
    lags = model.integrated_size if objective.gaps else model.state_size
    return lags, lags * (columns + (lags if objective.gaps else 2)) + columns**2


def _takes_reverse(objective: Objective) -> bool:
    """A gradient costs three passes in reverse mode, and one a coordinate in forward mode."""
    if objective.gaps:
        pays = objective.size > 2 and _state(objective)[0] not in _SLOW_IN_REVERSE
    else:
        pays = objective.size > 1
    return pays and objective.family.needs_only_sums


def _on_lanes(objective: Objective, time: int, series: int, secant: int, exact: int) -> Tiling:
    """With the evaluator that suits the model, and the longest tape that these lanes allow."""
    if not _takes_reverse(objective):
        return Tiling(Scan(), series, secant, exact)
    vectors, lanes = 3 if objective.gaps else 2, max(secant, exact * (objective.size + 1))
    written = lanes * (vectors * _state(objective)[0] + objective.model.n_linear + 2)
    tape = power_of_two(_LONGEST_TAPE / written, 2 * time)
    return Tiling(Scan("reverse", tape), series, secant, exact)


def tiling(objective: Objective, time: int) -> Tiling:
    """For a batch of one model and length on a CPU, however many series it has.

    A small state vectorises across lanes. A large one does so along its own axis, in one lane.
    """
    (lags, numbers), model, directions = _state(objective), objective.model, objective.size + 1
    data = time * (model.n_linear + 1 + (model.lost if objective.gaps else 0))
    room = min(_BLOCK_NUMBERS / data, _BLOCK_WORK / (directions * numbers * time))
    series = power_of_two(room, next(most for limit, most in _BLOCK_SERIES if data <= limit))
    if series <= _TOO_FEW_FOR_LANES:
        table = []
    elif not _takes_reverse(objective):
        table, numbers = list(_FORWARD_LANES), directions * numbers
    elif lags < _SHORT_STATE and not objective.gaps:
        table = [*_REVERSE_LANES, _MANY_COLUMNS_LANES]
    else:
        table = list(_REVERSE_LANES)
    secant, exact = next((lanes for limit, *lanes in table if numbers <= limit), (1, 1))
    return _on_lanes(objective, time, series, secant, exact)


def mapped_tiling(
    objective: Objective, time: int, searches: int, platform: str, block: int = 0
) -> Tiling:
    """The same inside a caller's JAX program, for a `block` of that many series."""
    if platform != "cpu":
        return accelerated_tiling(objective, time, searches, _UNKNOWN_MEMORY)
    if block == 1:  # One series' starts take turns.
        return Tiling(Scan(), 1, 1, 1)
    sizes = tiling(objective, time)
    if not DISPATCHES_EACH or sizes.secant_lanes == 1:
        return sizes._replace(series=_MAPPED_BLOCKS * sizes.series)
    lanes, most = _DISPATCHED_LAGS // _state(objective)[0], _DISPATCHED_LANES
    secant = max(
        power_of_two(lanes, 2 * most if block >= 8 * most else most), 2 * sizes.secant_lanes
    )
    exact = max(power_of_two(lanes / (objective.size + 1), most), 2 * sizes.exact_lanes)
    return _on_lanes(objective, time, 2 * _MAPPED_BLOCKS * sizes.series, secant, exact)
