"""Sums of records by day, verb or client, in memory that does not grow with their number."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta

from blobio.errors import UsageError
from blobio.records.reader import Record, utc_minute

MOST_GROUPS = 10_000
OVERFLOW = "(all others)"
PERCENTILES = (50, 90, 99)
Row = dict[str, int | float | None]

# A latency is kept as its top six bits, in microseconds: the middle of its bin is within 1.6%.
_PRECISION = 6
_STEP = 1 << (_PRECISION - 1)
_BINS = 50 * _STEP
_FIRST_EPHEMERAL_PORT = 32768
# A short cut for most records: IPv4, and the second port too low to be a client's.
_CLIENT_FIRST = re.compile(r"tcp4~([1-9][0-9.]*+):[0-9]++;[0-9.]++:[12]?[0-9]{1,4}").fullmatch


class Totals:
    __slots__ = (
        "blobs_stored", "blobs_taken", "bytes_in", "bytes_out", "bytes_stored", "eats",
        "large_bytes", "large_ns", "latencies", "refusals",
    )  # fmt: skip

    def __init__(self) -> None:
        self.blobs_stored = self.bytes_stored = self.blobs_taken = 0
        self.bytes_in = self.bytes_out = self.eats = self.refusals = 0
        self.large_bytes = self.large_ns = 0
        self.latencies = array("I", bytes(4 * _BINS))

    def row(self) -> Row:
        requests = sum(self.latencies)
        return {
            "requests": requests,
            "refusals": self.refusals,
            "eats": self.eats,
            "blobs_stored": self.blobs_stored,
            "bytes_stored": self.bytes_stored,
            "blobs_taken": self.blobs_taken,
            "bytes_in": self.bytes_in,
            "bytes_out": self.bytes_out,
            "bytes_per_second": self.large_bytes * 10**9 // self.large_ns
            if self.large_ns
            else None,
            **{f"p{rank}_seconds": self._percentile(rank, requests) for rank in PERCENTILES},
        }

    def _percentile(self, rank: int, count: int) -> float | None:
        wanted = -(-count * rank // 100)
        for index, in_bin in enumerate(self.latencies):
            wanted -= in_bin
            if in_bin and wanted <= 0:
                shift = max(0, index // _STEP - 1)
                low = (index - shift * _STEP) << shift
                return (low + ((1 << shift) - 1) / 2) / 1e6
        return None


def combined(groups: Iterable[Totals]) -> Totals:
    whole = Totals()
    whole.latencies = array("Q", bytes(8 * _BINS))
    for group in groups:
        for name in set(Totals.__slots__) - {"latencies"}:
            setattr(whole, name, getattr(whole, name) + getattr(group, name))
        for index, count in enumerate(group.latencies):
            if count:
                whole.latencies[index] += count
    return whole


def client_of(netflow: str) -> str:
    """biod writes the client first, and bio4d the server; a port or a wildcard tells which."""
    if usual := _CLIENT_FIRST(netflow):
        return usual[1]
    flow = netflow.partition("~")[2]
    first, _, second = flow.partition(";")
    if second.startswith("uid="):
        return second.partition(";")[0]
    host, _, port = first.rpartition(":")
    other_host, _, other_port = second.rpartition(":")
    if not (port.isdigit() and other_port.isdigit()):
        return netflow
    is_server_first = host == "0.0.0.0" or int(port) < _FIRST_EPHEMERAL_PORT <= int(other_port)
    return (other_host if is_server_first and other_host != "0.0.0.0" else host).strip("[]")


GROUPINGS: dict[str, Callable[[Record], str]] = {
    "day": lambda record: utc_minute(record[0][:16] + record[0][29:])[:10],
    "verb": lambda record: record[2].removesuffix("_blob"),
    "client": lambda record: client_of(record[1]),
}


def sum_up(batches: Iterable[list[Record]], by: str, large: int) -> dict[str, Totals]:
    """The transfer rate counts only blobs of more than `large` bytes."""
    groups: dict[str, Totals] = {}
    key_of = GROUPINGS[by]
    for batch in batches:
        for record in batch:
            _, _, verb, _, chat, size_text, duration = record
            group = groups.get(key := key_of(record))
            if group is None:
                key = key if len(groups) < MOST_GROUPS else OVERFLOW
                group = groups[key] = groups.get(key) or Totals()
            size, nanoseconds = int(size_text), int(duration.replace(".", ""))
            microseconds = nanoseconds // 1000
            shift = microseconds.bit_length() - _PRECISION
            group.latencies[
                shift * _STEP + (microseconds >> shift) if shift > 0 else microseconds
            ] += 1
            is_ok = chat[-2:] == "ok"
            if verb == "get" or verb == "take":
                group.bytes_out += size
                group.blobs_taken += is_ok and verb == "take"
            elif verb == "put" or verb == "give":
                group.bytes_in += size
                is_ok = is_ok or chat == "ok,ok,no"  # a two-stage give whose client kept its copy
                if is_ok:
                    group.blobs_stored += 1
                    group.bytes_stored += size
            else:
                group.eats += verb == "eat"
                size = 0
            if not is_ok:
                group.refusals += 1
            elif size > large:
                group.large_bytes += size
                group.large_ns += nanoseconds
    return dict(sorted(groups.items()))


def parse_moment(typed: str, is_end: bool = False) -> str:
    """Return an ISO 8601 time as UTC text that sorts. As an end, a date includes its day."""
    text = typed.strip().upper()
    try:
        moment = datetime.fromisoformat(text)
        moment += timedelta(days=is_end and len(text) <= 10)
        utc = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise UsageError(
            f"{typed[:40]!r} is not a time such as 2026-12-20 or 2026-12-20T06:00"
        ) from None
    return utc.isoformat(timespec="microseconds")[:26]


def within(batches: Iterable[list[Record]], since: str, until: str) -> Iterator[list[Record]]:
    for batch in batches:
        yield [
            record
            for record in batch
            if since <= utc_minute(record[0][:16] + record[0][29:]) + record[0][16:26] < until
        ]
