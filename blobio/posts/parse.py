"""Reading a post, as the spec has it and as Sarracenia really sends it."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from blobio import udig as udigs
from blobio.errors import UsageError
from blobio.files.folders import parts_inside
from blobio.posts import sums, v03
from blobio.posts.message import Malformed, Message, parse_stamp
from blobio.posts.post import PRIVATE_PREFIX, Block, Post, header_text, is_private

LONGEST_BODY = 4 << 20
MOST_BLOCKS = 1_000_000
_LONGEST_NAME, _LONGEST_PATH = 255, 4095
_FIELDS = re.compile(rb"[ \t]*([^ \t\n]+)[ \t]+([^ \t\n]+)[ \t]+([^ \t\r\n]+)")
_PARTS = re.compile(r"([1ip]),(\d{1,18})(?:,(\d{1,18}),(\d{1,18}),(\d{1,18}))?", re.ASCII)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:(//[^/]*)?(/.*)?", re.DOTALL)
_ESCAPE = re.compile("%(?!20|23)[0-9A-Fa-f]{2}")
_LOGIN_FOLDER = re.compile("s?ftp://[^/]*", re.IGNORECASE)
_URL_SAFE = "/:@%?=&;+,[]~!$'()*"


def parse(message: Message) -> Post:
    """Raise Malformed for anything that is not a usable post."""
    if len(message.body) > LONGEST_BODY:
        raise Malformed(f"the body is over {LONGEST_BODY} bytes")
    try:
        # A v02 body begins with a digit. Topics and content types are not always true.
        if message.body[:64].lstrip().startswith(b"{"):
            return _read_v03(message)
        return _read_v02(message)
    except UnicodeError:
        raise Malformed("the post is not valid UTF-8") from None
    except ValueError as error:  # urlsplit's, for one
        raise Malformed(f"the post cannot be read: {error}") from None


def is_report(message: Message) -> bool:
    return message.topic.split(".", 2)[:2] == ["v02", "report"]


def _read_v03(message: Message) -> Post:
    stamp, base, path, headers, content = v03.as_v02(message.body, message.headers)
    post = _read(stamp, base, path, headers)
    post.content = content
    return post


def _read_v02(message: Message) -> Post:
    """Where a post has two readings, the second is tried if the first finds no such file."""
    if not (fields := _FIELDS.match(message.body)):
        raise Malformed("the first line needs a time, a URL and a path")
    stamp, base, field = (each.decode() for each in fields.groups())
    # Sarracenia escapes just these two, and leaves a `%` as it is.
    path = field.replace("%20", " ").replace("%23", "#")
    readings = [(path, False)]
    if "retrievePath" not in message.headers:
        unescaped = _unescaped(field, path)
        readings += [(unescaped, False)] if unescaped != path else []
        if _names_a_file(base):
            whole = [(unescaped, True)]
            readings = whole + readings if "?" in base else readings + whole
            readings = whole if path.endswith("/") else readings
    posts, errors = [], []
    for name, is_whole in readings:
        try:
            posts.append(_read(stamp, base, name, message.headers, is_whole))
        except Malformed as error:
            errors.append(error)
    if not posts:
        raise errors[0]
    for post, alternative in pairwise(posts):
        post.alternative = alternative
    return posts[0]


def _unescaped(field: str, otherwise: str) -> str:
    try:
        return unquote(field, errors="strict") if _ESCAPE.search(field) else otherwise
    except UnicodeError:
        return otherwise


def _names_a_file(url: str) -> bool:
    return bool((match := _URL.fullmatch(url)) and match[2] and not url.endswith("/"))


def _read(
    stamp: str, base: str, path: str, headers: dict[str, Any], is_whole: bool = False
) -> Post:
    """With `is_whole`, the base is the file's own URL, and the path only says where to put it."""
    if not _URL.fullmatch(base):
        raise Malformed("the second field is not a URL")
    if is_whole:
        url, source_path = quote(base, _URL_SAFE), unquote(urlsplit(base).path)
    else:
        url, source_path = join_url(base, path, header_text(headers, "retrievePath")), path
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


def join_url(base: str, path: str, retrieve_path: str = "") -> str:
    base = quote(base, _URL_SAFE)
    if _LOGIN_FOLDER.fullmatch(base) and not (retrieve_path or path).startswith("/"):
        base += "/~"
    joint = base if base.endswith("/") else base + "/"
    if retrieve_path:  # which Sarracenia uses as it is: quoted for HTTP, and plain for the rest
        safe = _URL_SAFE if base.lower().startswith("http") else "/:"
        return joint + quote(retrieve_path.lstrip("/"), safe)
    return joint + quote(path.lstrip("/"), "/:")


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
    if is_private(path):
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
