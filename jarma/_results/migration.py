"""Bring the contents of an older file up to the present format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jarma._core.model import Model
from jarma._data.clock import Clock
from jarma._data.numbered import INTEGER
from jarma._data.opening import Opening
from jarma._data.reading import INDEX, Reading, Regressor
from jarma._terms.spans import FULL_DAY_NAMES

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The header and arrays of one fit, or of one member of an ensemble, in the present format."""
    for version, step in enumerate((_from_version_1, _from_version_2, _from_version_3), 1):
        if header["version"] <= version:
            header, arrays = step(header, arrays)
    return header, arrays


def _from_version_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """A model had seven numbers for its orders, and a calendar had no `week_start`.

    In a numeric code with %U, each week began on its date.
    """
    for key in ("given", "search"):
        if fields := header[key]:
            header = header | {key: fields | {"model": asdict(Model.arima(**fields["model"]))}}
    clock, start = Clock(**header["calendar"]["clock"]), None
    if "%U" in (clock.code or ""):
        start = FULL_DAY_NAMES[arrays["origin"][0] // clock.day % 7]
    return header | {"calendar": header["calendar"] | {"week_start": start}}, arrays


def _from_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """It had no terms."""
    return header | {"terms": [], "outlier_rule": False}, arrays


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """It had one id column, a rule for weekdays, origins in UTC, and no record of the reading."""
    named, dates, origin = header["labels"], header["calendar"], arrays["origin"]
    clock, rule, step = Clock(**dates["clock"]), dates["rule"], dates["step"]
    tick = step if rule in ("tick", "wall") else 0
    if clock.unit == "ns" and not (origin % 1000).any() and not tick % 1000:
        clock = Clock(clock.kind, "us", clock.zone, nanoseconds=True)
        origin, step = origin // 1000, tick // 1000 or step
    arrays = arrays | {"origin": origin if rule == "tick" else clock.to_wall(origin)}
    if rule == "weekday":
        rule, opening = "day", Opening.weekdays(len(origin))
        arrays |= {"open_slots": opening.patterns, "open_pattern": opening.which}
    id_name, time, value = named["columns"]
    counted = clock.kind == "integer" and step == 1 and not origin.any()
    indexed = clock.kind == "integer" and named["id_type"] is None and time == Reading.time
    reading = Reading(
        ids=(id_name,),
        time=time,
        value=value,
        time_columns=() if counted else (INDEX if indexed else time,),
        indexed=indexed,
        spellings=(INTEGER,) if clock.kind == "integer" else (),
        regressors=named["regressors"] and tuple(map(Regressor, named["regressors"])),
    )
    return header | {
        "labels": named | {"id_types": named["id_type"] and [named["id_type"]]},
        "reading": asdict(reading),
        "calendar": {"clock": asdict(clock), "rule": rule, "step": step},
    }, arrays
