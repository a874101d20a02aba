"""Writing posts and reports, in the form of v02 that Sarracenia accepts."""

from __future__ import annotations

import re
import time
from typing import Any
from urllib.parse import quote, urlsplit

from blobio.errors import UsageError
from blobio.posts import sums
from blobio.posts.message import Message, format_stamp, topic_for, without_passwords
from blobio.posts.post import BLOCK_PATH, BLOCKS_VERSION, MOVED, Block, Post

_SEPARATORS = re.compile(r"[\x00-\x20#]")
_AMBIGUOUS = re.compile(r"[\x00-\x20#]|%[0-9A-Fa-f]{2}")
_ABOUT_A_MOVE = ("oldname", "newname", MOVED)
_ABOUT_THE_LAST_HOP = (
    "sum",
    "parts",
    "rename",
    "retrievePath",
    "topic",
    BLOCK_PATH,
    *_ABOUT_A_MOVE,
)
_FOR_RABBITMQ = ("CC", "BCC")  # it routes by these, and closes the channel if they are not lists


def parse_base_url(text: str) -> str:
    """Return a URL to which paths may be appended."""
    try:
        url = urlsplit(text)
        is_usable = url.scheme == "file" or (url.scheme and url.hostname and url.port != 0)
        text.encode()
    except ValueError:
        is_usable = False
    if not is_usable or url.query or url.fragment:
        shown = without_passwords(text)[:200]
        raise UsageError(f"{shown!r} is not a base URL such as http://files.example/data/")
    if url.password:
        raise UsageError("a base URL is sent to every subscriber, so it must not hold a password")
    is_login_folder = url.scheme in ("ftp", "sftp") and not url.path
    return _escaped(text if text.endswith("/") or is_login_folder else text + "/")


def blob_path(udig: str) -> str:
    """Return where the gateway serves a blob."""
    return f"blobs/{udig}"


def format_parts(size: int, block: Block | None = None) -> str:
    if block is None:
        return f"1,{size},1,0,0"
    return f"i,{block.size},{block.total},{size % block.size},{block.number}"


def compose(
    base_url: str, path: str, checksum: sums.Sum, headers: dict[str, Any], time_ns: int = 0
) -> Message:
    headers = headers | {"sum": str(checksum)}
    if _AMBIGUOUS.search(path):  # sr3 undoes no escape, but it obeys these two headers
        headers["retrievePath"] = quote(path) if base_url.lower().startswith("http") else path
        headers.setdefault("rename", path)
    line = f"{format_stamp(time_ns or time.time_ns())} {base_url} {_escaped(path)}"
    return Message(topic_for(path), headers, line.encode())  # sr3 would take a newline for a name


def repost(post: Post, base_url: str, path: str, added: dict[str, str]) -> Message:
    """Announce our copy. The post keeps its time, by which it is known if it comes round again."""
    headers = added | _without(post.headers, _ABOUT_THE_LAST_HOP + _FOR_RABBITMQ)
    checksum = post.sum
    if post.link:
        checksum = sums.of_text(sums.LINK, post.link)
    elif not post.has_content or checksum.method == sums.NAME:
        checksum = sums.of_name(checksum.method, path)
    return compose(base_url, path, checksum, _described(post, headers), post.time_ns)


def restate(post: Post) -> Message:
    """Write the post that its source would send for what a move, or some blocks, came to."""
    headers = _described(post, _without(post.headers, (BLOCK_PATH, *_ABOUT_A_MOVE)))
    return compose(_escaped(post.base_url), post.relative_path, post.sum, headers, post.time_ns)


def implied(post: Post, path: str, method: str, added: dict[str, str]) -> Message:
    """Write a post that says, of another path, something that follows from this one."""
    kept = {name: post.text(name) for name in ("source", "flow", "from_cluster", "to_clusters")}
    headers = {name: value for name, value in kept.items() if value} | added
    checksum = sums.of_name(method, path)
    return compose(_escaped(post.base_url), path, checksum, headers, post.time_ns)


def pass_on(message: Message, added: dict[str, str]) -> Message:
    """Return a post as it came, in whichever format, to be sent to another exchange."""
    return message._replace(headers=added | _without(message.headers, _FOR_RABBITMQ))


def _described(post: Post, headers: dict[str, Any]) -> dict[str, Any]:
    if post.udig:
        headers["udig"] = post.udig
    if post.has_content:
        headers["parts"] = format_parts(post.size or 0, post.block)
    return headers if post.block else _without(headers, (BLOCKS_VERSION,))


def report(post: Post, code: int, outcome: str, host: str, user: str, seconds: float) -> Message:
    headers = _without(post.headers, _FOR_RABBITMQ) | {"message": without_passwords(outcome)}
    stamp, base = format_stamp(post.time_ns), without_passwords(post.base_url)
    fields = (stamp, base, post.relative_path, str(code), host, user, f"{seconds:.6f}")
    line = " ".join(map(_escaped, fields))
    return Message(topic_for(post.relative_path, "report"), headers, line.encode())


def _without(headers: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in headers.items() if name not in names}


def _escaped(field: str) -> str:
    return _SEPARATORS.sub(lambda match: f"%{ord(match[0]):02X}", field)
