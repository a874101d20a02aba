"""GET /: the server's health, room and traffic, its spaces and its names."""

from __future__ import annotations

import shutil

from biod.gateway import guard
from biod.gateway.exchange import Exchange
from biod.gateway.metrics import check_health
from biod.gateway.page.markup import PAGE_ROWS, Html, join, link, send_page, table, tag, when
from biod.gateway.spaces.declared import all_spaces
from biod.process import scoreboard as cells
from biod.process.context import Context
from blobio.errors import BlobioError
from blobio.spaces import Space
from blobio.units import format_size


def serve(exchange: Exchange) -> None:
    """A part that the rules deny to this client is left out."""
    exchange.require(b"GET", b"HEAD")
    guard.to_list(exchange)
    verbs, context = exchange.verbs, exchange.verbs.context
    is_well, report = check_health(context)
    state = (
        tag("span", "healthy", class_="good") if is_well else tag("span", "failing", class_="bad")
    )
    parts = [tag("p", state, " ", "; ".join(report.splitlines()))]
    if verbs.allows("metrics"):
        parts += [_figures(context), tag("h2", "Traffic"), _traffic(context)]
        if spaces := all_spaces(context):
            headings = "space", "kind", "keys", "size", "quota"
            parts += [tag("h2", "Spaces"), table(headings, map(_space_row, spaces), "")]
    if verbs.allows("name-read"):
        parts += [tag("h2", "Names"), _names(exchange)]
    send_page(exchange, "biod", (), *parts)


def _figures(context: Context) -> Html:
    total = context.board.total
    disk = shutil.disk_usage(context.root.local.data)
    facts = [f"{format_size(disk.free)} free of {format_size(disk.total)}"]
    facts.append(f"workers: {total(cells.IS_WORKER)}")
    facts += [
        f"{cells.EVENTS[event][0].replace('_', ' ')}: {count:,}"
        for event, cell in cells.EVENT.items()
        if (count := total(cell))
    ]
    return tag("p", " \N{MIDDLE DOT} ".join(facts))


def _traffic(context: Context) -> Html:
    rows = []
    for verb, base in cells.VERB.items():
        ok, no, size = (context.board.total(base + at) for at in (cells.OK, cells.NO, cells.BYTES))
        if ok or no:
            rows.append((verb, f"{ok:,}", f"{no:,}", format_size(size)))
    return table(
        ("request", "served", "missed or refused", "moved"),
        rows,
        "Nothing since the server started.",
    )


def _space_row(space: Space) -> tuple[object, ...]:
    kind = "evicts" if space.evicts else "append-only" if space.is_append_only else ""
    try:
        keys, size = space.usage()
    except BlobioError:  # the bucket is down
        return space.name, kind, "?", "?", ""
    quota = join(tag("meter", value=size, max=space.quota), " ", format_size(space.quota))
    return space.name, kind, f"{keys:,}", format_size(size), quota if space.quota else "none"


def _names(exchange: Exchange) -> Html:
    query = exchange.query()
    prefix = query.get("prefix", "")
    field = tag("input", name="prefix", value=prefix, placeholder="names that begin with")
    form = tag("form", field, " ", tag("button", "Find"))
    try:
        page = exchange.verbs.store.catalog().page(prefix, query.get("after", ""), PAGE_ROWS + 1)
    except BlobioError as error:  # with the parent down, say, the rest is wanted all the more
        return join(form, tag("p", f"The names cannot be listed: {error}"))
    rows = (
        (link(each.name, "browse", name=each.name), each.number, when(each.time_ns))
        for each in page[:PAGE_ROWS]
    )
    parts = [form, table(("name", "version", "set (UTC)"), rows, "There are none.")]
    if len(page) > PAGE_ROWS:
        parts.append(tag("p", link("More names", "./", prefix=prefix, after=page[-2].name)))
    return join(*parts)
