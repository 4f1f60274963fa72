"""Spikes, level shifts and temporary changes as regressors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from jarma._data.calendar import Calendar
from jarma._terms.term import Term


class Kind(IntEnum):
    """What an outlier does after its step: it ends, lasts or dies away."""

    SPIKE = 0
    SHIFT = 1
    TEMPORARY = 2


DECAY = np.array([0.0, 1.0, 0.7])
"""The share of its effect that each `Kind` keeps from one step to the next."""
UNUSED = -1


def effect(kinds: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """The effect of outliers of size one, `elapsed` steps after they begin."""
    shape = np.broadcast_shapes(kinds.shape, elapsed.shape)
    return np.power(DECAY[kinds], elapsed, out=np.zeros(shape), where=elapsed >= 0)


def is_outlier_column(name: str) -> bool:
    return name.startswith("outlier") and name.removeprefix("outlier").isdigit()


@dataclass(frozen=True)
class Outliers(Term):
    """Each series' own outliers, in order of time. It has the slots that the fullest one needs."""

    steps: np.ndarray
    """(series, slot), from the series' first step, observed or not; -1 in an unused slot."""
    kinds: np.ndarray
    """(series, slot) values of `Kind`."""
    recur: bool = False
    """Whether intervals allow for more of them. A file that lacks this field forecasts without."""

    name = "outliers"
    varies_by_series = True
    is_selected = True

    @property
    def columns(self) -> list[str]:
        return [f"outlier{slot + 1}" for slot in range(self.steps.shape[1])]

    @property
    def used(self) -> np.ndarray:
        """Which slots hold an outlier."""
        return self.steps != UNUSED

    def effects(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`at`, which needs no calendar."""
        elapsed = np.where(self.used[rows], steps[:, None] - self.steps[rows], -1)
        return effect(self.kinds[rows], elapsed)

    def at(self, calendar: Calendar, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self.effects(rows, steps)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, steps=self.steps[rows], kinds=self.kinds[rows])

    def joined(self, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        slots = max(len(part.columns) for part in parts)
        spare = [(part, ((0, 0), (0, slots - len(part.columns)))) for part in parts]
        steps = [np.pad(part.steps, widths, constant_values=UNUSED) for part, widths in spare]
        kinds = [np.pad(part.kinds, widths) for part, widths in spare]
        return replace(self, steps=np.concatenate(steps), kinds=np.concatenate(kinds))
