"""One record from several, which hold different series that were fitted in the same way."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from jarma._core.panel import Panel, join_panels, stack_panels
from jarma._core.status import Status
from jarma._data.labels import Labels
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import NEW, Outcome
from jarma._procedures.record import Record
from jarma._procedures.stepwise import Candidates
from jarma._terms.columns import attach, detach, width
from jarma._terms.holidays import Holiday
from jarma._terms.outliers import Outliers
from jarma._terms.term import Term


def unlike(what: str) -> ValueError:
    return ValueError(
        f"The results differ in {what}, so they cannot be joined. Fit them with the same "
        "arguments, or join the frames of their forecasts."
    )


def _in_layout_of_search(record: Record) -> Record:
    """A lone series of `auto` has its own model. In a batch it has the largest one allowed."""
    if record.search is None or record.orders_differ:
        return record
    search = record.search.with_regressors(width(record.terms))
    sources = np.full(search.model.n_params, NEW)
    sources[record.model.positions_in(search.model)] = np.arange(record.model.n_params)
    unused = len(search.model.orders) - len(record.model.orders)
    orders = np.pad(record.outcome.orders, ((0, 0), (0, unused)))
    outcome = record.outcome.rearranged(sources)._replace(orders=orders)
    return record.with_data(record.base, record.updates, procedure=search, outcome=outcome)


def _joined_terms(records: Sequence[Record]) -> tuple[Term, ...]:
    counts, terms = [len(record.labels) for record in records], []
    by_name = [{term.name: term for term in record.terms} for record in records]
    for name in dict.fromkeys(name for own in by_name for name in own):
        some = next(own[name] for own in by_name if name in own)
        # A package's calendar lists only the holidays of the years around each part's data.
        absent = replace(some, unseen=True) if isinstance(some, Holiday) and some.covered else None
        parts = [own.get(name, absent) for own in by_name]
        alike = all(type(part) is type(some) for part in parts)
        if not alike or (term := some.joined(parts, counts)) is None:  # type: ignore[arg-type]
            raise unlike(f"the term {name!r}")
        terms.append(term)
    return tuple(sorted(terms, key=lambda term: isinstance(term, Outliers)))


def _common_procedure(records: Sequence[Record], terms: Sequence[Term]) -> GivenOrder | AutoOrder:
    """The procedure that all the records must have, once they have these terms."""
    first, *others = (x.procedure.with_regressors(width(terms) - width(x.terms)) for x in records)
    for other in others:
        if type(first) is not type(other):
            raise unlike("whether auto chose their orders")
        for name in (one.name for one in fields(first)):
            if getattr(first, name) != getattr(other, name):
                raise unlike({"held": "fixed", "least": "their least orders"}.get(name, name))
    if len({(one.penalised, one.outlier_rule) for one in records}) > 1:
        raise unlike("penalty or outliers")
    return first


def _added(record: Record) -> Panel:
    """All the updates of a record as one, with the caller's regressors alone."""
    none = record.base.select(np.arange(len(record.base)), 0 * record.lengths)
    return detach(join_panels([none, *record.updates]), record.terms)


def unfitted(model: Record, data: Record) -> Record:
    """A member of an ensemble that is like `model`, but does not suit the series of `data`."""
    procedure = model.procedure.with_regressors(data.model.regressors - model.model.regressors)
    held = np.full((len(data.labels), procedure.model.n_params), np.nan)
    outcome = Outcome.blank(held, procedure.model, Status.UNSUITED)
    own = {"outlier_rule": model.outlier_rule, "search": None, "candidates": None}
    return data.with_data(data.base, data.updates, procedure=procedure, outcome=outcome, **own)


def joined(records: Sequence[Record]) -> Record:
    """The series of each record in turn. No estimate changes."""
    records = list(map(_in_layout_of_search, records))
    labels, terms = Labels.joined([one.labels for one in records]), _joined_terms(records)
    procedure = _common_procedure(records, terms)
    base = stack_panels([detach(one.base, one.terms) for one in records])
    updates: tuple[Panel, ...] = ()
    if any(one.updates for one in records):
        added = stack_panels(list(map(_added, records)))
        updates = (attach(added, terms, labels.calendar, base.lengths),)
    offsets = np.cumsum([0, *(len(one.labels) for one in records)])
    tried = [
        one.candidates._replace(rows=one.candidates.rows + offset)
        for one, offset in zip(records, offsets, strict=False)
        if one.candidates is not None
    ]
    return records[0].with_data(
        attach(base, terms, labels.calendar),
        updates,
        procedure=procedure,
        outcome=Outcome.join([one.outcome_for(terms) for one in records]),
        labels=labels,
        candidates=Candidates.join(tried) if tried else None,
        terms=terms,
    )
