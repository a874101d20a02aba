"""Conditional requests and ranges, free of I/O."""

from __future__ import annotations

import re
import time

from biod.gateway.heads import Head, HttpError

_TAG = re.compile(rb'(W/)?"([^"]*)"')
_CONDITIONS = {b"if-match", b"if-none-match", b"if-unmodified-since", b"if-modified-since"}


def is_conditional(head: Head) -> bool:
    return not _CONDITIONS.isdisjoint(head.headers)


def check(head: Head, tag: str | None, modified: int | None = None) -> bool:
    """Raise 412 if a precondition fails. Return whether a read's answer is 304.

    `tag` is the target's entity tag, or None if there is no target yet. The order of the tests
    is that of RFC 9110, 13.2.2.
    """
    asked, is_read = head.headers, head.method in (b"GET", b"HEAD")
    if b"if-match" in asked:
        if not _names_tag(asked[b"if-match"], tag, weakly=False):
            raise HttpError(412, "If-Match does not name what is stored")
    elif _has_changed(modified, asked.get(b"if-unmodified-since")):
        raise HttpError(412, "what is stored is newer than If-Unmodified-Since")
    if b"if-none-match" not in asked:
        return is_read and _has_changed(modified, asked.get(b"if-modified-since")) is False
    is_named = _names_tag(asked[b"if-none-match"], tag, weakly=True)
    if is_named and not is_read:
        raise HttpError(412, "If-None-Match names what is already stored")
    return is_named


def _names_tag(value: bytes, tag: str | None, weakly: bool) -> bool:
    if tag is None:
        return False
    return value == b"*" or any(
        named == tag.encode() and (weakly or not weak) for weak, named in _TAG.findall(value)
    )


def _has_changed(modified: int | None, date: bytes | None) -> bool | None:
    """Return None if there are not two dates to compare."""
    if modified is None or date is None or date.count(b",") > 1:  # a list is no date
        return None
    from calendar import timegm
    from email.utils import parsedate

    try:
        fields = parsedate(date.decode("latin-1"))
        return None if fields is None else modified > timegm(fields)
    except (ValueError, OverflowError):
        return None


def format_date(seconds: float) -> str:
    return time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(seconds))


def wanted_range(head: Head, tag: str, size: int) -> tuple[int, int] | None:
    """A date in If-Range never matches, since a value may change twice in a second."""
    asked = head.headers
    if b"range" not in asked or asked.get(b"if-range") not in (None, f'"{tag}"'.encode()):
        return None
    return parse_range(asked[b"range"], size)


def parse_range(value: bytes, size: int) -> tuple[int, int] | None:
    """Return the offset and length of a single byte range. Any other Range may be ignored."""
    unit, _, span = value.partition(b"=")
    first, dash, last = span.strip(b", \t").partition(b"-")
    if unit.lower() != b"bytes" or not dash or not (first + last).isdigit() or len(span) > 60:
        return None
    if first and last and int(last) < int(first):
        return None
    if not size and not first and int(last):  # satisfiable, but Content-Range cannot say so
        return None
    start = int(first) if first else max(0, size - int(last))
    end = min(size, int(last) + 1) if first and last else size
    if start >= end:
        raise HttpError(416, "the range is past the end", f"Content-Range: bytes */{size}\r\n")
    return start, end - start
