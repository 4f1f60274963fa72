"""The file format: a zip of NumPy arrays and one JSON header, with no pickle in it.

docs/files.md describes it. A change to it needs a new VERSION and a migration.
"""

import json
import os
import secrets
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from jarma._batching.panel import Panel
from jarma._data.calendar import Calendar
from jarma._data.labels import Columns, IdType, Labels
from jarma._data.stamps import Clock
from jarma._likelihood.model import Model
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import Outcome
from jarma._procedures.stepwise import Candidates
from jarma._results.record import Record

FORMAT, VERSION = "jarma.fit", 1


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"Cannot save {value!r}: ids and column names must be text or numbers.")


def _encode(record: Record, panels: list[Panel]) -> dict[str, np.ndarray]:
    labels, calendar, base = record.labels, record.labels.calendar, panels[0]
    listed = labels.ids is not None and labels.ids.dtype == object
    header = {
        "format": FORMAT,
        "version": VERSION,
        "given": asdict(record.procedure) if isinstance(record.procedure, GivenOrder) else None,
        "search": record.search and asdict(record.search),
        "penalised": record.penalised,
        "shared_exog": base.shared,
        "labels": {
            k: getattr(labels, k) for k in ("layout", "id_type", "columns", "regressors", "backend")
        },
        "ids": labels.ids.tolist() if labels.ids is not None and listed else None,
        "calendar": {"clock": asdict(calendar.clock), "rule": calendar.rule, "step": calendar.step},
    }
    arrays = {"header": np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8)}
    arrays |= record.outcome._asdict() | {"origin": calendar.origin, "anchor": calendar.anchor}
    arrays |= {"values": base.values, "lengths": base.lengths, "exog": base.exog}
    if labels.ids is not None and not listed:
        arrays["ids"] = labels.ids
    if updates := [panel.select(np.arange(len(panel))) for panel in panels[1:]]:
        arrays["update_lengths"] = np.stack([panel.lengths for panel in updates])
        arrays |= {
            f"update_{k}": np.concatenate([getattr(p, k) for p in updates])
            for k in ("values", "exog")
        }
    if record.candidates is not None:
        arrays |= {f"candidate_{k}": v for k, v in record.candidates._asdict().items()}
    return arrays


def _procedure(kind: Any, fields: dict[str, Any] | None) -> Any:
    if fields is None:
        return None
    fields = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
    return kind(**fields | {"model": Model(**fields["model"])})


def _decode(header: dict[str, Any], arrays: Any) -> tuple[Record, list[Panel]]:
    dates, named = header["calendar"], header["labels"]
    labels = Labels(
        layout=named["layout"],
        calendar=Calendar(
            Clock(**dates["clock"]),
            dates["rule"],
            dates["step"],
            arrays["origin"],
            arrays["anchor"],
        ),
        ids=arrays.get("ids") if header["ids"] is None else np.array(header["ids"], object),
        id_type=named["id_type"] and IdType(*named["id_type"]),
        columns=Columns(*named["columns"]),
        regressors=named["regressors"] and tuple(named["regressors"]),
        backend=named["backend"],
    )
    search = _procedure(AutoOrder, header["search"])
    candidates = search and Candidates(*(arrays[f"candidate_{k}"] for k in Candidates._fields))
    outcome = Outcome(*(arrays[k] for k in Outcome._fields))
    panels = [Panel(arrays["values"], arrays["lengths"], arrays["exog"], header["shared_exog"])]
    if "update_lengths" in arrays:
        lengths = arrays["update_lengths"]
        values, exog = (
            np.split(arrays[f"update_{k}"], np.cumsum(lengths.sum(1))[:-1])
            for k in ("values", "exog")
        )
        panels += map(Panel, values, lengths, exog)
    procedure = _procedure(GivenOrder, header["given"]) or search
    return Record(procedure, outcome, labels, search, candidates, header["penalised"]), panels


def write(path: str | os.PathLike[str], record: Record, panels: list[Panel]) -> None:
    """Write beside the target and rename, so that it is never half written."""
    target, arrays = Path(os.path.realpath(path)), _encode(record.portable(), panels)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: its folder does not exist. Create it first."
        )
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Record, list[Panel]]:
    """The record, the fitted data, and the data of each update."""
    foreign = f"{path} is not a fit saved by jarma. Pass a file that Fit.save wrote."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(
                foreign
                if file.tell() == 2
                else f"{path} is empty or truncated. Restore it, or fit again."
            )
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours and header["version"] <= VERSION:
                    return _decode(header, arrays)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it, or fit again."
            ) from error
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {VERSION} that this jarma "
        "reads. Upgrade jarma."
    )
