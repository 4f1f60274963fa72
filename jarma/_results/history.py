"""The data behind a fit: what was fitted, and what has been filtered since."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jarma._batching import filtering
from jarma._batching.filtering import Fitted, States
from jarma._batching.schedule import Workers
from jarma._boxcox.powers import log_jacobian
from jarma._boxcox.transform import BoxCox
from jarma._core.panel import Panel, join, join_panels
from jarma._likelihood.state import Innovations


class Update(NamedTuple):
    panel: Panel
    innovations: Innovations
    loglik: np.ndarray
    nobs: np.ndarray


@dataclass(frozen=True)
class History:
    """Nothing is filtered until it is asked for. Panels hold untransformed values."""

    fitted: Fitted
    boxcox: BoxCox
    workers: Workers
    base: Panel
    lengths: np.ndarray
    """Steps so far, updates included."""
    updates: tuple[Update, ...] = ()
    states: States | None = field(default=None, repr=False)
    """After the last update."""

    @cached_property
    def _base_states(self) -> States:
        return filtering.end_states(self.fitted, self.base.transformed(self.boxcox), self.workers)

    @cached_property
    def panel(self) -> Panel:
        """All the data."""
        return join_panels([self.base, *(update.panel for update in self.updates)])

    @cached_property
    def innovations(self) -> Innovations:
        """Flat arrays, on the transformed scale."""
        first = filtering.innovations(self.fitted, self.base.transformed(self.boxcox), self.workers)
        lengths = [self.base.lengths, *(update.panel.lengths for update in self.updates)]
        parts = zip(first, *(update.innovations for update in self.updates), strict=True)
        return Innovations(*(join(part, lengths) for part in parts))  # type: ignore[arg-type]

    @cached_property
    def predictions(self) -> np.ndarray:
        """The one-step predictions, flat and in the data's units."""
        values, errors = self.panel.values, np.asarray(self.innovations.values)
        if self.boxcox.is_identity:
            return values - errors
        boxcox = self.boxcox.repeat(self.lengths)
        return boxcox.invert(boxcox.apply(values) - errors)

    @property
    def residuals(self) -> np.ndarray:
        """The data less `predictions`."""
        if self.boxcox.is_identity:
            return np.asarray(self.innovations.values)
        return self.panel.values - self.predictions

    @property
    def origin(self) -> Panel | States:
        """What forecasts start from."""
        return self.base.transformed(self.boxcox) if self.states is None else self.states

    def extended(self, new: Panel) -> "History":
        """With more values filtered. Only the first update reads the fitted data."""
        states = self._base_states if self.states is None else self.states
        found, states, loglik = filtering.advance(
            self.fitted, states, new.transformed(self.boxcox), self.workers
        )
        counted = ~np.isnan(found.values)
        update = Update(
            new,
            found,
            loglik + log_jacobian(new, self.boxcox.power, counted),
            new.each(np.add, counted * 1, 0),
        )
        lengths = self.lengths + new.lengths
        return History(
            self.fitted,
            self.boxcox,
            self.workers,
            self.base,
            lengths,
            (*self.updates, update),
            states,
        )
