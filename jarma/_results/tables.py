"""Small tables and reports, as text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np


def number(value: Any) -> str:
    """Four decimals where that is readable, and four significant digits where it is not."""
    if isinstance(value, str | int | np.integer):
        return str(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""

    def _cells(self) -> list[list[str]]:
        return [list(self.header), *([number(value) for value in row] for row in self.rows)]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([self.caption, *lines] if self.caption else lines)

    def html(self) -> str:
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * len(self.rows), self._cells(), strict=True)
        )
        caption = f"<caption>{escape(self.caption)}</caption>" if self.caption else ""
        return f"<table>{caption}{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


class Report(str):
    """Text that shows as itself at a prompt, and as HTML in a notebook."""

    _html: str

    @classmethod
    def of(cls, parts: Sequence[str | TextTable]) -> "Report":
        report = cls("\n\n".join(part if isinstance(part, str) else part.text() for part in parts))
        report._html = "".join(
            f"<p>{escape(part).replace(chr(10), '<br>')}</p>"
            if isinstance(part, str)
            else part.html()
            for part in parts
        )
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
