"""The file format: a zip of NumPy arrays and one JSON header, with no pickle in it.

docs/files.md describes it. A change to it needs a new VERSION and a migration.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict
from itertools import repeat
from typing import Any

import numpy as np

from jarma._boxcox.transform import BoxCox
from jarma._core.model import Model, Order
from jarma._core.panel import Panel
from jarma._data.calendar import Calendar
from jarma._data.clock import Clock
from jarma._data.labels import IdType, Labels
from jarma._data.opening import Opening
from jarma._data.reading import Reading, Regressor
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import Outcome
from jarma._procedures.record import Record
from jarma._procedures.stepwise import Candidates
from jarma._results import archive
from jarma._results.migration import Arrays, Header, migrated
from jarma._terms.columns import attach, detach, width
from jarma._terms.fourier import Fourier
from jarma._terms.holidays import Holiday
from jarma._terms.outliers import Outliers
from jarma._terms.trading import Easter, TradingDays

FORMAT, VERSION = "jarma.fit", 4
_TERMS = {kind.__name__: kind for kind in (Fourier, Holiday, TradingDays, Easter, Outliers)}
Saved = tuple[tuple[Record, ...], Header | None]
"""The fit or the members, and the other fields of an ensemble."""


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"Cannot save {value!r}: ids and column names must be text or numbers.")


def _set_aside(fields: Header, prefix: str, arrays: Arrays) -> Header:
    """The fields that JSON can hold. The others join `arrays`."""
    arrays |= {prefix + k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
    return {k: v for k, v in fields.items() if not isinstance(v, np.ndarray)}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _restored(fields: Header, prefix: str, arrays: Arrays) -> Header:
    return {k: _tuples(v) for k, v in fields.items()} | _under(prefix, arrays)


def _encode(record: Record) -> tuple[Header, Arrays]:
    procedure, arrays = record.portable_procedure, Arrays()
    panels = [detach(panel, record.terms) for panel in (record.base, *record.updates)]
    labels, calendar, base = record.labels, record.labels.calendar, panels[0]
    listed = labels.ids is not None and labels.ids.dtype == object
    header = {
        "given": asdict(procedure) if isinstance(procedure, GivenOrder) else None,
        "search": record.search and asdict(record.search),
        "penalised": record.penalised,
        "terms": [
            [type(term).__name__, _set_aside(vars(term), f"term{j}_", arrays)]
            for j, term in enumerate(record.terms)
        ],
        "outlier_rule": record.outlier_rule,
        "shared_exog": base.shared,
        "labels": {k: getattr(labels, k) for k in ("layout", "id_types", "backend")},
        "reading": asdict(labels.reading),
        "ids": labels.ids.tolist() if labels.ids is not None and listed else None,
        "calendar": {"clock": asdict(calendar.clock)}
        | {k: getattr(calendar, k) for k in ("rule", "step", "snaps", "week_start")},
    }
    arrays |= record.outcome._asdict() | record.outcome.boxcox._asdict()
    del arrays["boxcox"]
    arrays |= {"origin": calendar.origin, "anchor": calendar.anchor}
    arrays |= {"values": base.values, "lengths": base.lengths, "exog": base.exog}
    if calendar.opening is not None:
        arrays |= {"open_slots": calendar.opening.patterns, "open_pattern": calendar.opening.which}
    if labels.ids is not None and not listed:
        arrays["ids"] = labels.ids
    if updates := [panel.select(np.arange(len(panel))) for panel in panels[1:]]:
        arrays["update_lengths"] = np.stack([panel.lengths for panel in updates])
        arrays["update_values"] = np.concatenate([panel.values for panel in updates])
        arrays["update_exog"] = np.concatenate([panel.exog for panel in updates])
    if record.candidates is not None:
        arrays |= {f"candidate_{k}": v for k, v in record.candidates._asdict().items()}
    return header, arrays


def _tuples(value: Any) -> Any:
    """JSON gives tuples back as lists."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _labels(header: Header, arrays: Arrays) -> Labels:
    dates, named, ids = header["calendar"], header["labels"], header["ids"]
    reading = {k: _tuples(v) for k, v in header["reading"].items()}
    if reading["regressors"]:
        reading["regressors"] = tuple(map(Regressor._make, reading["regressors"]))
    opening = None
    if "open_slots" in arrays:
        opening = Opening(patterns=arrays["open_slots"], which=arrays["open_pattern"])
    calendar = Calendar(
        **dates | {"clock": Clock(**dates["clock"])},
        origin=arrays["origin"],
        anchor=arrays["anchor"],
        opening=opening,
    )
    return Labels(
        layout=named["layout"],
        calendar=calendar,
        ids=arrays.get("ids") if ids is None else np.fromiter(_tuples(ids), object, len(ids)),
        id_types=named["id_types"] and tuple(map(IdType._make, named["id_types"])),
        reading=Reading(**reading),
        backend=named["backend"],
    )


def _procedure(kind: Any, fields: Header | None) -> Any:
    if fields is None:
        return None
    fields = {k: _tuples(v) for k, v in fields.items()}
    parts = tuple(Order._make(map(_tuples, part)) for part in fields["model"]["parts"])
    return kind(**fields | {"model": Model(**fields["model"] | {"parts": parts})})


def _decode(header: Header, arrays: Arrays) -> Record:
    labels = _labels(header, arrays)
    search = _procedure(AutoOrder, header["search"])
    candidates = search and Candidates(*(arrays[f"candidate_{k}"] for k in Candidates._fields))
    boxcox = BoxCox._make(arrays[k] for k in BoxCox._fields)
    outcome = Outcome._make(boxcox if k == "boxcox" else arrays[k] for k in Outcome._fields)
    panels = [Panel(arrays["values"], arrays["lengths"], arrays["exog"], header["shared_exog"])]
    if "update_lengths" in arrays:
        lengths = arrays["update_lengths"]
        cuts = np.cumsum(lengths.sum(1))[:-1]
        values, exog = (np.split(arrays[k], cuts) for k in ("update_values", "update_exog"))
        panels += map(Panel, values, lengths, exog)
    terms = tuple(
        _TERMS[kind](**_restored(fields, f"term{j}_", arrays))
        for j, (kind, fields) in enumerate(header["terms"])
    )
    starts = np.cumsum([0 * panels[0].lengths, *(panel.lengths for panel in panels[:-1])], 0)
    base, *updates = map(attach, panels, repeat(terms), repeat(labels.calendar), starts)
    return Record(
        procedure=_procedure(GivenOrder, header["given"]) or search.with_regressors(width(terms)),
        outcome=outcome,
        labels=labels,
        base=base,
        updates=tuple(updates),
        search=search,
        candidates=candidates,
        penalised=header["penalised"],
        terms=terms,
        outlier_rule=header["outlier_rule"],
    )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    alike = one.dtype == other.dtype and one.shape == other.shape
    return alike and np.array_equal(one, other, equal_nan=one.dtype.kind == "f")


def write(file: archive.File, members: Sequence[Record], ensemble: Header | None) -> None:
    """One fit, or an ensemble's. Later members leave out what they share with the first."""
    header, first = _encode(members[0])
    arrays, others = dict(first), []
    for j, (own, numbers) in enumerate(map(_encode, members[1:]), 1):
        shared = [k for k, v in numbers.items() if k in first and _same(v, first[k])]
        arrays |= {f"member{j}_{k}": v for k, v in numbers.items() if k not in shared}
        others.append({k: v for k, v in own.items() if v != header[k]} | {"shared_arrays": shared})
    header = {"format": FORMAT, "version": VERSION} | header
    if ensemble is not None:
        header |= {"ensemble": _set_aside(ensemble, "ensemble_", arrays), "members": others}
    text = json.dumps(header, default=_plain).encode()
    archive.write(file, {"header": np.frombuffer(text, np.uint8)} | arrays)


def _decode_all(header: Header, arrays: Arrays) -> Saved:
    members = [_decode(*migrated(header, arrays))]
    for j, own in enumerate(header.get("members", ()), 1):
        shared = {k: arrays[k] for k in own["shared_arrays"]}
        members.append(_decode(*migrated(header | own, shared | _under(f"member{j}_", arrays))))
    ensemble = header.get("ensemble")
    return tuple(members), ensemble and _restored(ensemble, "ensemble_", arrays)


def read(file: archive.File) -> Saved:
    arrays, path = archive.read(file), archive.name_of(file)
    try:
        header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
        ours = isinstance(header, dict) and header.get("format") == FORMAT
        if ours and header["version"] <= VERSION:
            return _decode_all(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or uses what only a newer jarma has ({error}). "
            "Upgrade jarma, restore the file, or fit again."
        ) from error
    if not ours:
        raise ValueError(f"{path} is not a fit saved by jarma. Pass a file that Fit.save wrote.")
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {VERSION} that this jarma "
        "reads. Upgrade jarma."
    )
