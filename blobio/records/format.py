"""Blob request records: one tab-separated line for each request."""

from __future__ import annotations

import time

MAX_RECORD = 371

# Kept as text: `re` is imported only by those who read records.
FIELDS = {
    "start_time": r"\d{4}-\d\d-\d\dT\d\d:\d\d:(?:[0-5]\d|60)\.\d{9}[+-]\d\d:\d\d",
    "netflow": r"[a-z][a-z0-9]{0,7}~[!-~]{1,128}",
    "verb": r"get|put|take|give|eat|wrap|roll|take_blob",  # the C biod's word for a refused take
    "udig": r"[a-z][a-z0-9]{0,7}:[!-~]{32,128}",
    "chat_history": r"(?:ok|no)(?:,(?:ok|no)){0,2}",
    "blob_size": r"\d{1,19}",
    "wall_duration": r"\d{1,10}\.\d{9}",
}
PATTERN = "\t".join(f"({pattern})" for pattern in FIELDS.values())

_SECOND = 1_000_000_000
_last_second = (0, "1970-01-01T00:00:00")


def format_record(
    start_ns: int, netflow: str, verb: str, udig: str, chat: str, size: int, duration_ns: int
) -> str:
    """Return a record with its newline. Times are UTC."""
    global _last_second
    second, stamp = _last_second
    if not 0 <= (fraction := start_ns - second) < _SECOND:
        fraction = start_ns % _SECOND
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(start_ns // _SECOND))
        _last_second = start_ns - fraction, stamp
    return (  # zfill is faster than a format's padding
        f"{stamp}.{str(fraction).zfill(9)}+00:00\t{netflow}\t{verb}\t{udig}\t{chat}\t{size}\t"
        f"{duration_ns // _SECOND}.{str(duration_ns % _SECOND).zfill(9)}\n"
    )


def is_record(line: bytes) -> bool:
    import re

    return re.fullmatch(PATTERN.encode(), line) is not None


class Request:
    """What a record will say, gathered while the request runs."""

    __slots__ = ("_clock", "chat", "size", "start_ns", "udig", "verb")

    def __init__(self, verb: str, udig: str, chat: str = "") -> None:
        self.verb = verb
        self.udig = udig
        self.chat = chat  # the replies so far, each followed by a comma
        self.size = 0
        self.start_ns = time.time_ns()
        self._clock = time.monotonic_ns()

    def elapsed_ns(self) -> int:
        return time.monotonic_ns() - self._clock

    def record(self, netflow: str, last_reply: str, elapsed_ns: int) -> str:
        chat = self.chat + last_reply
        return format_record(
            self.start_ns, netflow, self.verb, self.udig, chat, self.size, elapsed_ns
        )
