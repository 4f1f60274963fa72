"""What the caller said about a frame, and what was decided about it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from jarma._data.codes import start_of_range
from jarma._data.date_text import ORDERS
from jarma._data.numbered import SPELLINGS

Names = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class FrameOptions:
    """The arguments of `jarma.fit` that apply to frames."""

    id_col: Names | None = None
    time_col: Names | None = None
    """An empty list says that no column is the time."""
    value_col: Hashable | None = None
    freq: Any = None
    time_format: str | None = None
    local_clock: bool | None = None
    counts_days: bool = False
    """Whether the model asks on which local day each step lies, as holidays do."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "FrameOptions":
        """The options in a public function's `**columns`."""
        known = [one.name for one in fields(cls) if one.name != "counts_days"]
        if unknown := [name for name in given if name not in known]:
            raise TypeError(f"Unknown argument {unknown[0]!r}. Frames take {', '.join(known)}.")
        return cls(**given)

    def __post_init__(self) -> None:
        form, named = self.time_format, [*ORDERS, *SPELLINGS]
        if isinstance(form, str) and "%" in form:
            start_of_range(form)  # It refuses a range whose start is incomplete.
        elif form not in (None, *named):
            raise ValueError(
                f"time_format must be a format such as '%d/%m/%Y' or '%Y%m', or one of {named}, "
                f"not {form!r}."
            )
        if self.local_clock not in (None, True, False):
            raise ValueError(f"local_clock must be True or False, not {self.local_clock!r}.")


NO_OPTIONS = FrameOptions()


def as_names(names: Names | None) -> tuple[Hashable, ...]:
    return () if names is None else tuple(names) if isinstance(names, list | tuple) else (names,)


class Regressor(NamedTuple):
    """A column of numbers, or of categories: these get a dummy for each level but the first."""

    name: str
    levels: tuple[Any, ...] | None = None

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


@dataclass(frozen=True)
class Reading:
    """How a fit's data were read. Later data are read in the same way."""

    ids: tuple[Hashable, ...] = ("unique_id",)
    time: Hashable = "ds"
    value: Hashable = "y"
    """The names of these three in a long frame, whether it comes in or goes out."""
    time_columns: tuple[Hashable, ...] = ()
    """The columns or index levels that held the times; none if rows were taken in order."""
    indexed: bool = False
    """Whether that was a pandas index, which later data then use for their times too."""
    spellings: tuple[str, ...] = ()
    """Each `time_format` by which the text or numbers gave these times."""
    local_clock: bool | None = None
    regressors: tuple[Regressor, ...] | None = None
    """None if there were no regressors, or they had no names."""
    header: tuple[str, ...] = ()
    """If unnamed regressors came as a frame for each series, its columns. Later ones follow it."""
    regressors_assumed: bool = False
    """Whether they were the other columns of a long frame, not the caller's choice."""
    left_out: tuple[str, ...] = ()
    """Columns that held no data."""

    @property
    def regressor_names(self) -> list[str]:
        return [one.name for one in self.regressors or ()]

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each regressor's coefficient, or of each of its dummies."""
        return tuple(term for one in self.regressors or () for term in one.terms)

    @property
    def in_row_order(self) -> bool:
        return not self.time_columns


INDEX = "the index"
"""The name of a pandas index that has none."""
