"""HTML in which all text is escaped, and the frame that every page has."""

from __future__ import annotations

import base64
import hashlib
import html
import time
from collections.abc import Iterable, Sequence
from urllib.parse import urlencode

from biod.gateway.exchange import Exchange
from blobio.text import one_line

_STYLE = """
:root { color-scheme: light dark; --faint: #8883; --link: #1a62c4; }
@media (prefers-color-scheme: dark) { :root { --link: #82b4ff; } }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; font-weight: 500; overflow-wrap: anywhere; }
h2 { font-size: 1.1rem; margin: 2rem 0 .5rem; }
a { color: var(--link); text-decoration: none; }
a:hover { text-decoration: underline; }
table { border-collapse: collapse; width: 100%; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid var(--faint); text-align: right; }
th { font-weight: 500; opacity: .7; }
td { font-variant-numeric: tabular-nums; }
th:first-child, td:first-child { text-align: left; padding-left: 0; overflow-wrap: anywhere; }
form { margin-bottom: .5rem; }
meter { width: 6rem; }
.good, .bad { padding: .1rem .6rem; border-radius: 1rem; color: white; background: #1d7a3c; }
.bad { background: #b3261e; }
"""
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
_HEADERS = (
    "Content-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n"
    f"Content-Security-Policy: default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'\r\n"
    "Referrer-Policy: no-referrer\r\n"
)

PAGE_ROWS = 200


class Html(str):
    """Markup. Any other string is text."""


def join(*parts: object) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(one_line(str(p))) for p in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An attribute whose name Python has taken is given with a final underscore."""
    pairs = "".join(f' {key.rstrip("_")}="{join(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{pairs}>" + ("" if name == "input" else f"{join(*children)}</{name}>"))


def link(text: object, page: str, **query: object) -> Html:
    """Every page is at the top, so its links are relative, and hold behind any proxy."""
    given = urlencode({k: v for k, v in query.items() if v}, safe="/", errors="surrogateescape")
    return tag("a", text, href=f"{page}?{given}" if given else page)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], if_empty: str) -> Html:
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    head = tag("tr", *(tag("th", heading) for heading in headings))
    return tag("table", tag("thead", head), tag("tbody", *body)) if body else tag("p", if_empty)


def when(time_ns: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.gmtime(time_ns // 10**9))
    except (OverflowError, OSError, ValueError):  # a file may claim any time
        return "?"


def send_page(exchange: Exchange, title: str, trail: Sequence[object], *body: Html) -> None:
    """The trail leads from the front page to this one."""
    heading = tag("h1", link("biod", "./"), *(join(" / ", step) for step in trail))
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>{tag('body', heading, *body)}</html>\n"
    )
    exchange.respond(200, _HEADERS, page.encode())
