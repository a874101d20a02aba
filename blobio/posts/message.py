"""What crosses a broker, and the times and topics in it."""

from __future__ import annotations

import re
import time
from datetime import UTC, datetime
from typing import Any, NamedTuple

from blobio.errors import BlobioError

TEXT = "text/plain"
LONGEST_TOPIC = 255
_STAMP = re.compile(r"(\d{4})(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)?(?:\.(\d{0,30}))?", re.ASCII)
_PASSWORD = re.compile(r"(://[^\s:/@]*):\S*@")


class Malformed(BlobioError):
    """A post cannot be understood, or asks for what no post may. Trying again will not help."""


class Message(NamedTuple):
    topic: str
    headers: dict[str, Any]
    body: bytes
    content_type: str = TEXT


def format_stamp(nanoseconds: int) -> str:
    seconds, fraction = divmod(nanoseconds, 10**9)
    return f"{time.strftime('%Y%m%d%H%M%S', time.gmtime(seconds))}.{fraction:09d}"


def parse_stamp(text: str) -> int:
    """Return nanoseconds since 1970. The seconds may be missing, as in the spec's example."""
    if match := _STAMP.fullmatch(text):
        year, month, day, hour, minute, second, fraction = match.groups("0")
        try:
            moment = datetime(int(year), int(month), int(day), int(hour), int(minute), tzinfo=UTC)
        except ValueError:
            pass
        else:
            seconds = int(moment.timestamp()) + int(second)
            return seconds * 10**9 + int(fraction[:9].ljust(9, "0"))
    raise Malformed(f"{text[:40]!r} is not a time")


def topic_for(path: str, kind: str = "post") -> str:
    """Name the file's folders, with wildcards written as Sarracenia writes them."""
    folders = [name for name in path.split("/")[:-1] if name]
    topic = ".".join(["v02", kind, *folders]).replace("#", "%23").replace("*", "%22")
    return topic.encode()[:LONGEST_TOPIC].decode(errors="ignore")


def without_passwords(text: str) -> str:
    return _PASSWORD.sub(r"\1@", text)
