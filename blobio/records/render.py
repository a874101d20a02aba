"""A report as a table for a terminal, or as one web page that needs nothing else."""

from __future__ import annotations

from collections.abc import Callable
from html import escape

from blobio.records.totals import Row
from blobio.units import format_size

_MOST_BARS = 31


def _count(value: float) -> str:
    return f"{value:,}"


def _seconds(value: float) -> str:
    return f"{value:.2f} s" if value >= 1 else f"{value * 1000:.3g} ms"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "requests": ("requests", _count),
    "refusals": ("refused", _count),
    "eats": ("eats", _count),
    "blobs_stored": ("stored", _count),
    "bytes_stored": ("bytes stored", format_size),
    "blobs_taken": ("taken", _count),
    "bytes_in": ("in", format_size),
    "bytes_out": ("out", format_size),
    "bytes_per_second": ("rate", lambda value: f"{format_size(value)}/s"),
    "p50_seconds": ("p50", _seconds),
    "p90_seconds": ("p90", _seconds),
    "p99_seconds": ("p99", _seconds),
}
_CHARTS = {
    "Requests": ("requests", "refusals"),
    "Bytes moved": ("bytes_in", "bytes_out"),
    "Blobs": ("blobs_stored", "blobs_taken"),
    "Latency": ("p50_seconds", "p99_seconds"),
}
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.05rem; margin: 0 0 .2rem }
.charts { display: grid; gap: 2rem; margin: 2rem 0;
  grid-template-columns: repeat(auto-fit, minmax(min(28rem, 100%), 1fr)) }
.bars { display: grid; grid-template-columns: fit-content(12rem) 1fr; gap: .4rem .8rem;
  align-items: center; margin-top: .6rem; font-size: .8rem }
.bars > span { overflow-wrap: anywhere }
.bar { display: flex; align-items: center; gap: .4rem; white-space: nowrap; line-height: 1.15 }
i { display: inline-block; height: .7rem; border-radius: 2px }
.s0 { background: #2f7ed8 } .s1 { background: #e8890c }
small i { width: .7rem; margin-right: .3rem } small { margin-right: 1rem }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .85rem;
  font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; white-space: nowrap; border-top: 1px solid #8884 }
tr > :first-child { text-align: left } tr:last-child { font-weight: 600 }
"""


def _cell(row: Row, column: str) -> str:
    value = row[column]
    return "-" if value is None else _COLUMNS[column][1](value)


def _grid(by: str, rows: dict[str, Row], total: Row) -> list[list[str]]:
    return [
        [by, *(title for title, _ in _COLUMNS.values())],
        *(
            [name, *(_cell(row, column) for column in _COLUMNS)]
            for name, row in [*rows.items(), ("total", total)]
        ),
    ]


def as_table(by: str, rows: dict[str, Row], total: Row) -> str:
    grid = _grid(by, rows, total)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in grid
    )


def as_page(by: str, rows: dict[str, Row], total: Row, note: str) -> str:
    header, *body = _grid(by, rows, total)
    table = _table_row("th", header) + "".join(_table_row("td", line) for line in body)
    charted = _charted(by, rows)
    if len(charted) < len(rows):
        note += f" The charts show the {'last' if by == 'day' else 'busiest'} {len(charted)}."
    charts = "".join(_chart(title, columns, charted) for title, columns in _CHARTS.items())
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
        "style-src 'unsafe-inline'\">\n"
        f"<title>Blob requests by {by}</title>\n<style>{_STYLE}</style>\n"
        f"<h1>Blob requests by {by}</h1>\n<p>{escape(note)}</p>\n"
        f'<div class="charts">\n{charts}</div>\n<div class="table"><table>\n{table}</table></div>\n'
        "</html>"
    )


def _table_row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"


def _charted(by: str, rows: dict[str, Row]) -> list[tuple[str, Row]]:
    if by == "day":
        return list(rows.items())[-_MOST_BARS:]
    return sorted(rows.items(), key=lambda item: -(item[1]["requests"] or 0))[:_MOST_BARS]


def _chart(title: str, columns: tuple[str, ...], rows: list[tuple[str, Row]]) -> str:
    largest = max((row[column] or 0 for _, row in rows for column in columns), default=0) or 1
    legend = "".join(
        f'<small><i class="s{index}"></i>{_COLUMNS[column][0]}</small>'
        for index, column in enumerate(columns)
    )

    def bars(row: Row) -> str:
        return "".join(
            f'<div class="bar"><i class="s{index}" '
            f'style="width:{(row[column] or 0) / largest * 78:.2f}%"></i>{_cell(row, column)}</div>'
            for index, column in enumerate(columns)
        )

    lines = "".join(f"<span>{escape(name)}</span><div>{bars(row)}</div>\n" for name, row in rows)
    return f'<section><h2>{title}</h2>{legend}<div class="bars">\n{lines}</div></section>\n'
