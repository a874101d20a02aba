"""GET /browse: a name's versions, a snapshot's folders, and downloads from them."""

from __future__ import annotations

import itertools
import os
import stat
from collections import deque
from functools import partial
from urllib.parse import quote

from biod.gateway import conditions, names, transfer
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError
from biod.gateway.page.markup import PAGE_ROWS, Html, join, link, send_page, table, tag, when
from biod.gateway.page.tar import as_tar
from blobio.blob import SMALL, Blob
from blobio.errors import BlobioError, NotFound, UsageError
from blobio.names import Catalog, Version, check_name, no_such_name
from blobio.snapshots.format import FILE, FOLDER, Entry
from blobio.snapshots.reader import Snapshot, split_path
from blobio.units import format_size, parse_count


def serve(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD")
    catalog, query = names.to_read(exchange), exchange.query()
    name = check_name(query.get("name", ""))
    if "version" not in query:
        _versions(exchange, catalog, name, parse_count(query.get("before", "0"), 0))
        return
    number = parse_count(query["version"])
    found = [each for each in catalog.history(name, number - 1, 1) if each.number == number]
    if not found:
        raise NotFound(f"{name!r} has no version {number}")
    exchange.verbs.permit("get")
    if not (snapshot := _snapshot(exchange, version := found[0])):
        with exchange.verbs.open(exchange.begin("get", version.udig)) as blob:
            if exchange.head.method == b"HEAD":
                transfer.send_head(exchange, _attachment(name), blob.size)
            else:
                transfer.send(exchange, blob, _attachment(name), version.udig)
        return
    path = "/".join(split_path(query.get("path", "")))
    entry = snapshot.lookup(path)
    if entry.kind == FILE:
        _download(exchange, snapshot, entry)
    elif entry.kind != FOLDER:
        raise HttpError(404, "a symbolic link is not followed")
    elif query.get("as") == "tar":
        top = entry.name if path else f"{name.replace('/', '-')}-{number}"
        exchange.stream(
            200, _attachment(f"{top}.tar") + transfer.OPAQUE, as_tar(snapshot, path, top)
        )
    else:
        _folder(exchange, version, snapshot, path, entry)


def _snapshot(exchange: Exchange, version: Version) -> Snapshot | None:
    """Return None for a name that is some other blob's."""
    try:
        return Snapshot(version.udig, partial(_open, exchange)) if version.size <= SMALL else None
    except UsageError:
        return None


def _open(exchange: Exchange, udig: str) -> Blob:
    """Each blob that a page or a download reads is a get, with its record."""
    verbs = exchange.verbs
    verbs.context.progress()
    blob = verbs.open(request := exchange.begin("get", udig))
    request.size = blob.size
    exchange.record()
    return blob


def _versions(exchange: Exchange, catalog: Catalog, name: str, before: int) -> None:
    earlier = itertools.takewhile(lambda v: not before or v.number < before, catalog.versions(name))
    if not (newest := list(reversed(deque(earlier, PAGE_ROWS + 1)))):
        raise no_such_name(name)
    rows = (_version_row(exchange, version) for version in newest[:PAGE_ROWS])
    parts = [table(("version", "set (UTC)", "entries", "size", "udig"), rows, "")]
    if len(newest) > PAGE_ROWS:
        parts.append(
            tag("p", link("Older versions", "browse", name=name, before=newest[-2].number))
        )
    send_page(exchange, name, [name], *parts)


def _version_row(exchange: Exchange, version: Version) -> tuple[object, ...]:
    entries = size = ""
    if exchange.verbs.allows("get"):
        try:
            if snapshot := _snapshot(exchange, version):
                entries, size = f"{snapshot.top.entries:,}", format_size(snapshot.top.size)
            else:
                entries, size = "one blob", format_size(version.size)
        except BlobioError as error:  # the other versions may be whole
            if request := exchange.request:
                exchange.verbs.fail(request, error)
            entries, exchange.request = "unreadable", None
    udig = tag("code", version.udig[:19], title=version.udig)
    opening = link(f"version {version.number}", "browse", name=version.name, version=version.number)
    return opening, when(version.time_ns), entries, size, udig


def _folder(
    exchange: Exchange, version: Version, snapshot: Snapshot, path: str, folder: Entry
) -> None:
    def link_to(text: str, path: str, **query: object) -> Html:
        return link(text, "browse", name=version.name, version=version.number, path=path, **query)

    def row(entry: Entry) -> tuple[object, ...]:
        below, facts = f"{path}/{entry.name}".lstrip("/"), (when(entry.mtime_ns),)
        mode = tag("code", stat.filemode(entry.mode)[1:])
        if entry.kind == FOLDER:
            return link_to(f"{entry.name}/", below), format_size(entry.size), *facts, mode
        if entry.kind == FILE:
            return link_to(entry.name, below), format_size(entry.size), *facts, mode
        return join(entry.name, " \N{RIGHTWARDS ARROW} ", entry.target), "", *facts, mode

    later = snapshot.entries(folder, exchange.query().get("after", ""))
    entries = list(itertools.islice(later, PAGE_ROWS + 1))
    parts = split_path(path)
    trail = [
        link(version.name, "browse", name=version.name),
        link_to(f"version {version.number}", ""),
        *(link_to(part, "/".join(parts[:depth])) for depth, part in enumerate(parts, 1)),
    ]
    tar = link_to("Download this folder as tar", path, **{"as": "tar"})
    headings = "name", "size", "modified (UTC)", "mode"
    body = [
        tag("p", tar, f" ({format_size(folder.size)})"),
        table(headings, map(row, entries[:PAGE_ROWS]), "This folder is empty."),
    ]
    if len(entries) > PAGE_ROWS:
        body.append(tag("p", link_to("More entries", path, after=entries[-2].name)))
    send_page(exchange, f"{version.name}@{version.number}/{path}", trail, *body)


def _download(exchange: Exchange, snapshot: Snapshot, file: Entry) -> None:
    headers = f'{_attachment(file.name)}ETag: "{file.udig}"\r\n'
    if conditions.check(exchange.head, file.udig):
        exchange.respond(304, headers)
        return
    status, headers, offset, length = transfer.select(exchange, headers, file.udig, file.size)
    exchange.stream(status, headers, snapshot.read(file, offset, length), length)


def _attachment(name: str) -> str:
    encoded = quote(os.fsencode(name).decode(errors="replace").rpartition("/")[2], safe="")
    return (
        f"Content-Disposition: attachment; filename*=UTF-8''{encoded}\r\n"
        "Cache-Control: private, no-cache\r\n"
    )
