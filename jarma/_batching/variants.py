"""Which filter serves each series of a panel: Schur's, Schur's with impulses, or Kalman's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jarma._batching.routes import MANY_SERIES, shared_buckets, with_stragglers
from jarma._batching.schedule import buckets, capacity, cut, groups
from jarma._core.panel import Panel
from jarma._estimation import impulses
from jarma._objectives.general import General
from jarma._objectives.objective import Objective

_VALUES_AT_ONCE = 1 << 18


class Variant(NamedTuple):
    """Rows that share a length bucket and a filter."""

    rows: np.ndarray
    time: int
    objective: Objective
    large: bool
    """Whether they are part of a large job, however few they are."""
    offsets: np.ndarray
    """What impulses leave out of the log-likelihood, by row of the panel."""


def variants(
    panel: Panel,
    rows: np.ndarray,
    objective: Objective,
    given: General | None,
    tuned: tuple[int, ...],
) -> Iterator[Variant]:
    """Sort `rows` by their filter. `given` is `Task.kernels`, and `tuned` is `Workers.tuned`."""
    (_, spans, gaps, missing), offsets = panel.survey, np.zeros(len(panel))
    model, kernels = objective.model, given or General()
    # Where gaps cannot be served, the gap-free kernel reports them in the status.
    gaps = gaps & (objective.method in ("ml", "uls"))
    times = capacity(spans[rows]) if given or tuned else shared_buckets(spans[rows])
    gaps = gaps[rows] if given else with_stragglers(gaps[rows], times)
    for members, time, gapped in buckets(rows, spans[rows], gaps, times):
        if not gapped:
            yield Variant(members, time, objective, time in tuned, offsets)
            continue
        large = not given and len(members) >= MANY_SERIES
        tariff = impulses.TUNED if large else impulses.WIDE if kernels.wide else impulses.NARROW
        sizes = kernels.state_sizes(model)
        counts = impulses.impulses_for(objective, sizes, missing[members], tariff)
        if len(served := members[counts > 0]):
            for part in cut(served, max(_VALUES_AT_ONCE // time, 1), 1):
                data = panel.aligned(part, (len(part), spans[part].max()))
                offsets[part] = impulses.log_start_jacobian(*data, model)
        counts[np.isnan(offsets[members])] = 0
        for some in groups(counts, np.arange(len(members))):
            if count := int(counts[some[0]]):
                filled = impulses.with_impulses(objective, count)
                yield Variant(members[some], time, filled, large, offsets)
            else:
                yield Variant(members[some], time, replace(objective, gaps=True), False, offsets)
