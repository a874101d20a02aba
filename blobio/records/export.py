"""Records as CSV or JSON lines."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from json.encoder import encode_basestring

from blobio.records.format import FIELDS
from blobio.records.reader import Record

# By the grammar every field begins with a letter or a digit. But a spreadsheet may split a row at
# a semicolon or a comma inside a field, and what follows must not be a formula either.
_FORMULA = re.compile(r'([;,]"*)(?=[=+@-])')
_BY_KIND = bytes.maketrans(b",+@-", b";===")  # to rule one out faster than the pattern can


def as_csv(batches: Iterable[list[Record]]) -> Iterator[str]:
    yield ",".join(FIELDS) + "\n"
    for batch in batches:
        text = "".join(
            f'{start},"{_doubled(netflow)}",{verb.removesuffix("_blob")},"{_doubled(udig)}",'
            f'"{chat}",{size},{duration}\n'
            for start, netflow, verb, udig, chat, size, duration in batch
        )
        has_formula = b";=" in text.encode().translate(_BY_KIND, b'"')
        yield _FORMULA.sub(r"\1'", text) if has_formula else text


def _doubled(text: str) -> str:
    return text.replace('"', '""')


def as_jsonl(batches: Iterable[list[Record]]) -> Iterator[str]:
    for batch in batches:
        yield "".join(
            f'{{"start_time":"{start}","netflow":{encode_basestring(netflow)},'
            f'"verb":"{verb.removesuffix("_blob")}","udig":{encode_basestring(udig)},'
            f'"chat_history":"{chat}","blob_size":{int(size)},'
            f'"wall_duration":{int(duration[:-10])}{duration[-10:]}}}\n'
            for start, netflow, verb, udig, chat, size, duration in batch
        )


FORMATS = {"csv": as_csv, "jsonl": as_jsonl}
