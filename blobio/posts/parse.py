"""Reading a post, as the spec has it and as Sarracenia really sends it."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from blobio import udig as udigs
from blobio.errors import UsageError
from blobio.files.folders import parts_inside
from blobio.posts import sums, v03
from blobio.posts.message import Malformed, Message, parse_stamp
from blobio.posts.post import PRIVATE_PREFIX, Block, Post, header_text

LONGEST_BODY = 4 << 20
MOST_BLOCKS = 1_000_000
_LONGEST_NAME, _LONGEST_PATH = 255, 4095
_FIELDS = re.compile(rb"[ \t]*([^ \t\n]+)[ \t]+([^ \t\n]+)[ \t]+([^ \t\r\n]+)")
_PARTS = re.compile(r"([1ip]),(\d{1,18})(?:,(\d{1,18}),(\d{1,18}),(\d{1,18}))?", re.ASCII)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:(//[^/]*)?(/.*)?", re.DOTALL)
_ESCAPE = re.compile("%(?!20|23)[0-9A-Fa-f]{2}")
_URL_SAFE = "/:@%?=&;+,[]~!$'()*"


def parse(message: Message) -> Post:
    """Raise Malformed for anything that is not a usable post."""
    if len(message.body) > LONGEST_BODY:
        raise Malformed(f"the body is over {LONGEST_BODY} bytes")
    try:
        # A v02 body begins with a digit. Topics and content types are not always true.
        if message.body[:64].lstrip().startswith(b"{"):
            return _read(*v03.as_v02(message.body, message.headers))
        return _read_v02(message)
    except UnicodeError:
        raise Malformed("the post is not valid UTF-8") from None
    except ValueError as error:  # urlsplit's, for one
        raise Malformed(f"the post cannot be read: {error}") from None


def is_report(message: Message) -> bool:
    return message.topic.split(".", 2)[:2] == ["v02", "report"]


def _read_v02(message: Message) -> Post:
    if not (fields := _FIELDS.match(message.body)):
        raise Malformed("the first line needs a time, a URL and a path")
    stamp, base, path = (field.decode() for field in fields.groups())
    # Sarracenia escapes just these two, and leaves a `%` as it is.
    post = _read(stamp, base, path.replace("%20", " ").replace("%23", "#"), message.headers)
    if "retrievePath" in post.headers:
        return post
    try:
        if _ESCAPE.search(path):
            post.alternative = _read(stamp, base, unquote(path, errors="strict"), message.headers)
        elif not base.endswith("/") and urlsplit(base).path and post.size is not None:
            post.alternative = replace(post, url=quote(base, _URL_SAFE))
    except (Malformed, ValueError):
        pass
    if post.alternative and post.alternative.url == post.url:
        post.alternative = None
    return post


def _read(stamp: str, base: str, path: str, headers: dict[str, Any]) -> Post:
    url, source_path = _locate(base, path, header_text(headers, "retrievePath"))
    name = source_path.rstrip("/").rpartition("/")[2]
    destination = _header(headers, "rename") or path
    checksum = sums.parse(_header(headers, "sum") or sums.NONE)
    if destination.endswith("/"):
        is_folder = checksum.method in (sums.FOLDER, sums.FOLDER_REMOVAL, sums.REMOVAL)
        destination += "." if is_folder and source_path.endswith("/") else name
    destination = safe_path(destination)
    if checksum.method == sums.NAME and checksum not in (
        sums.of_name(sums.NAME, each) for each in (name, destination)
    ):
        raise Malformed("the sum is not that of the file's name")
    size, block = _parse_parts(_header(headers, "parts"))
    udig = _header(headers, "udig")
    if udig and not udigs.is_valid(udig):
        raise Malformed(f"{udig[:150]!r} is not a udig")
    time_ns = parse_stamp(stamp)
    return Post(time_ns, base, path, url, destination, checksum, size, block, udig, headers)


def _header(headers: dict[str, Any], name: str) -> str:
    value = headers.get(name)
    if isinstance(value, bytes):
        return value.decode()
    if not isinstance(value, str | None):
        raise Malformed(f"the {name} header is not text")
    return value or ""


def _locate(base: str, path: str, retrieve_path: str) -> tuple[str, str]:
    """Return the URL, and the unescaped path whose last name is the file's."""
    if not (match := _URL.fullmatch(base)):
        raise Malformed("the second field is not a URL")
    base = quote(base, _URL_SAFE)
    joint = base if base.endswith("/") else base + "/"
    if retrieve_path:  # which Sarracenia uses as it is: quoted for HTTP, and plain for the rest
        safe = _URL_SAFE if base.lower().startswith("http") else "/:"
        return joint + quote(retrieve_path.lstrip("/"), safe), path
    if path.endswith("/") and match[2] and not base.endswith("/"):
        return base, unquote(urlsplit(match[2]).path)
    return joint + quote(path.lstrip("/"), "/:"), path


def safe_path(path: str) -> str:
    """Return a path as it would be under the subscriber's folder."""
    try:
        names = parts_inside(path)
    except UsageError as error:
        raise Malformed(str(error)[-300:]) from None
    path = "/".join(names)
    if len(encoded := path.encode()) > _LONGEST_NAME and (
        len(encoded) > _LONGEST_PATH or max(map(len, encoded.split(b"/"))) > _LONGEST_NAME
    ):
        raise Malformed(f"the path is over {_LONGEST_PATH} bytes, or a name over {_LONGEST_NAME}")
    if f"/{PRIVATE_PREFIX}" in f"/{path}":
        raise Malformed(f"names that begin {PRIVATE_PREFIX} are the subscriber's own")
    return path


def _parse_parts(text: str) -> tuple[int | None, Block | None]:
    """Return the number of bytes that the post covers, and its block if there are several."""
    if not text:
        return None, None
    match = _PARTS.fullmatch(text)
    if match and match[1] == "1":
        return int(match[2]), None
    if match and match[3]:
        size, total, remainder, number = map(int, match.groups()[1:])
        if total > MOST_BLOCKS:
            raise Malformed(f"the file has over {MOST_BLOCKS} blocks")
        if remainder <= size and number < total and (size or total == 1) and size * total < 1 << 63:
            length = remainder if remainder and number == total - 1 else size
            # sr3 writes each block's length where the spec has the remainder.
            return length, Block(size, total, number, remainder == size) if total > 1 else None
    raise Malformed(f"the parts header {text[:80]!r} makes no sense")
