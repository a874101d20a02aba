"""A prefix of a bucket, with requests that are tried again for as long as that can help."""

from __future__ import annotations

import contextlib
import random
import threading
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from blobio.blob import Closing
from blobio.errors import BlobioError, ProtocolError
from blobio.tiers.s3.endpoint import Answer, Cut, Endpoint, Misconfigured, Request
from blobio.tiers.s3.faults import Fault, Kind, parse_xml
from blobio.tiers.upstream import Down
from blobio.transport.standing import Standing

MOST_AT_ONCE = 128
MOST_KEYS = 1000  # in a page of a listing, or one request to delete
LONGEST_BODY = 32 << 20  # of an answer that is not a blob
_TRIES = {Kind.PASSING: 4, Kind.THROTTLING: 8}
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 2.0
_REGION = "x-amz-bucket-region"
_SILENCE = "no answer"
_PROBE_TIMEOUT = 3.0
_PROBE_KEY = "probe"  # which nothing writes


class Entry(NamedTuple):
    key: str
    size: int
    tag: str
    age: float  # by the bucket's own clock


class _Gate:
    """Limits the requests under way. Throttling halves the limit, and successes win it back."""

    def __init__(self) -> None:
        self.limit = float(MOST_AT_ONCE)
        self._inside = 0
        self._narrowed = 0.0
        self._changed = threading.Condition()

    def __enter__(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._inside < int(self.limit))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._inside -= 1
            self._changed.notify(int(self.limit) - self._inside)

    def widen(self) -> None:
        self.limit = min(MOST_AT_ONCE, self.limit + 0.25)

    def narrow(self, sent: float) -> None:
        if sent > self._narrowed:  # else it was sent under the limit that has just been halved
            self.limit, self._narrowed = max(2, self.limit / 2), time.monotonic()


class Service(Closing):
    """Keys are given, and listed, without the prefix. Threads may share it."""

    def __init__(self, url: str, timeout: float, standing: Standing) -> None:
        self.url = url
        self.standing = standing
        self.bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self.prefix = f"{prefix}/" if prefix else ""
        self.last_answer = 0.0  # when the bucket last showed that it exists
        self.timeout = timeout
        self._endpoint = Endpoint(self.bucket)
        self._gate = _Gate()
        self._probing = threading.Lock()
        self._probed = 0.0

    def close(self) -> None:
        self._endpoint.close()

    def request(self, request: Request, streamed: bool = False, once: bool = False) -> Answer:
        """Return a success, whose body has been read unless `streamed`.

        With `once`, the request is sent at once, and gets one try.
        """
        if self.standing.cause and not once:
            self.probe()
        subject = f"{self.url}/{request.key}".rstrip("/")
        tries = 0
        while True:
            tries += 1
            with contextlib.nullcontext() if once else self._gate:
                outcome = self._try(request, streamed, self.timeout)
            if isinstance(outcome, Answer):
                return outcome
            if outcome.kind in (Kind.CREDENTIALS, Kind.BUCKET):
                raise self._went_down(outcome)
            is_last = once or tries >= _TRIES.get(outcome.kind, 1)
            if outcome.kind is Kind.PASSING and (is_last or outcome.code == _SILENCE):
                self.probe()
            if is_last:
                raise outcome.as_error(subject, request.method)
            _pause(tries)

    def probe(self) -> None:
        """Raise Down unless the bucket answers. Those who ask together share one probe."""
        asked = time.monotonic()
        with self._probing:
            if self._probed < asked:
                self.standing.cause = self._find_cause()
                self._probed = time.monotonic()
        if cause := self.standing.cause:
            raise Down(cause)

    def _find_cause(self) -> str:
        for _ in range(1 if self.standing.cause else 3):
            outcome = self._try(
                Request("GET", _PROBE_KEY), False, min(self.timeout, _PROBE_TIMEOUT)
            )
            if isinstance(outcome, Answer) or outcome.kind in (Kind.OBJECT, Kind.THROTTLING):
                return ""
            if outcome.kind is not Kind.PASSING or outcome.code == _SILENCE:
                break
        return f"{self.url}: {outcome}"

    def _went_down(self, fault: Fault) -> Down:
        self.standing.cause = cause = f"{self.url}: {fault}"
        return Down(cause)

    def _try(self, request: Request, streamed: bool, timeout: float) -> Answer | Fault:
        """Send the request, and again if it needed newer credentials or another region."""
        request = request._replace(key=request.key and self.prefix + request.key)
        sent = time.monotonic()
        try:
            credentials = self._endpoint.credentials()
            for _ in range(3):
                answer = self._endpoint.send(request, credentials, timeout)
                if not (streamed and answer.status < 300):
                    answer.read(LONGEST_BODY)
                if answer.status < 300 and not _is_late_error(request, answer):
                    self._gate.widen()
                    self.last_answer = sent
                    return answer
                fault = Fault.parse(answer.status, answer.body)
                if answer.status in (301, 307, 400) and answer.header(_REGION):
                    self._endpoint.move_to(answer.header(_REGION))
                elif answer.status not in (400, 403) or credentials == (
                    credentials := self._endpoint.credentials(renew=True)
                ):
                    break
        except Cut as error:
            return Fault(0, _SILENCE * error.is_silence, str(error))
        except Misconfigured as error:
            return Fault(0, "", str(error))
        if fault.kind is Kind.THROTTLING:
            self._gate.narrow(sent)
            self.standing.throttled += 1
        elif fault.code == "NoSuchKey":
            self.last_answer = sent
        return fault

    def document(self, request: Request, once: bool = False) -> tuple[Element, Answer]:
        answer = self.request(request, once=once)
        if (found := parse_xml(answer.body)) is None:
            raise ProtocolError(f"{self.url}: the answer is not XML; is this an S3 service?")
        return found, answer

    def page(
        self, folder: str, after: str, limit: int = MOST_KEYS, start: str = ""
    ) -> tuple[list[Entry], bool]:
        """Return the next keys in a folder that begin with `start`, and whether more follow."""
        top = self.prefix + folder
        query = {"list-type": "2", "prefix": top + start, "max-keys": str(min(limit, MOST_KEYS))}
        query |= {"start-after": top + after} if after else {}
        query |= {} if folder else {"delimiter": "/"}
        while True:
            found, answer = self.document(Request("GET", "", query))
            try:
                entries = [_entry(item, len(top), answer) for item in found.iter("Contents")]
            except ValueError as error:
                raise ProtocolError(f"{self.url}: a bad listing: {error}") from None
            is_partial = found.findtext("IsTruncated") == "true"
            if entries or not (is_partial and (token := found.findtext("NextContinuationToken"))):
                return entries, is_partial and bool(entries)
            query["continuation-token"] = token  # a page of folders, or of deleted versions

    def entries(
        self, folder: str, after: str = "", page: int = MOST_KEYS, start: str = ""
    ) -> Iterator[Entry]:
        is_partial = True
        while is_partial:
            entries, is_partial = self.page(folder, after, page, start)
            yield from entries
            after = entries[-1].key if entries else ""

    def delete(self, keys: Sequence[str], once: bool = False) -> dict[str, BlobioError]:
        """Remove up to MOST_KEYS objects. Return why for those that stay."""
        if not keys:
            return {}
        objects = "".join(
            f"<Object><Key>{escape(self.prefix + key)}</Key></Object>" for key in keys
        )
        body = f"<Delete><Quiet>true</Quiet>{objects}</Delete>".encode()
        found, _ = self.document(Request("POST", "", {"delete": ""}, body=body), once)
        faults = {
            item.findtext("Key", "")[len(self.prefix) :]: Fault(403, item.findtext("Code", ""), "")
            for item in found.iter("Error")
        }
        return {key: fault.as_error(f"{self.url}/{key}", "DELETE") for key, fault in faults.items()}


def _pause(tries: int) -> None:
    time.sleep(min(_FIRST_DELAY * 2 ** (tries - 1), _LONGEST_DELAY) * random.uniform(0.5, 1))


def _is_late_error(request: Request, answer: Answer) -> bool:
    """A copy, or the joining of parts, can fail after its status has been sent."""
    if request.method == "GET" or not answer.body:
        return False
    found = parse_xml(answer.body)
    return found is None or found.tag == "Error"


def _entry(item: Element, skipped: int, answer: Answer) -> Entry:
    stamp = item.findtext("LastModified")
    return Entry(
        item.findtext("Key", "")[skipped:],
        int(item.findtext("Size", "")),
        item.findtext("ETag", ""),
        age_at(answer, datetime.fromisoformat(stamp)) if stamp else 0,
    )


def age_at(answer: Answer, moment: datetime) -> float:
    """Return 0 if the service does not tell the time: then nothing is taken for old."""
    now = answer.header("date")
    return (parsedate_to_datetime(now) - moment).total_seconds() if now else 0
