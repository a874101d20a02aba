"""Small objects that are changed by compare-and-swap, with S3's conditional writes."""

from __future__ import annotations

import contextlib
import os
import threading
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from blobio.errors import BlobioError, NotFound, Unsupported
from blobio.tiers.s3.endpoint import Request
from blobio.tiers.s3.faults import ObjectFault
from blobio.tiers.s3.service import Service, age_at


class Value(NamedTuple):
    """An object that does not exist has no bytes and no tag."""

    data: bytes = b""
    tag: str = ""
    age: float = 0


class Registers:
    """Nothing is written until the service has shown that it honours the conditions."""

    def __init__(self, s3: Service) -> None:
        self._s3 = s3
        self._lock = threading.Lock()
        self._quote: str | None = None  # what goes around an ETag; older Ceph wants nothing

    def read(self, key: str) -> Value:
        try:
            answer = self._s3.request(Request("GET", key))
        except NotFound:
            return Value()
        changed = answer.header("last-modified")
        age = age_at(answer, parsedate_to_datetime(changed)) if changed else 0
        return Value(answer.body, answer.header("etag").strip('"'), age)

    def swap(self, key: str, old: Value, data: bytes) -> Value | None:
        """Return the new value, or None if the object was no longer the old one.

        That may be our own doing, if an answer was lost and the request was sent again.
        """
        return self._put(key, old.tag, data, self.check())

    def _put(self, key: str, tag: str, data: bytes, quote: str) -> Value | None:
        condition = {"If-Match": f"{quote}{tag}{quote}"} if tag else {"If-None-Match": "*"}
        try:
            answer = self._s3.request(Request("PUT", key, {}, condition, data))
        except NotFound:
            return None
        except ObjectFault as fault:
            if fault.status not in (409, 412):
                raise
            return None
        return Value(data, answer.header("etag").strip('"'))

    def check(self) -> str:
        with self._lock:
            if self._quote is None:
                key = f"trials/{os.urandom(8).hex()}"
                try:
                    self._quote = self._try_out(key)
                except ObjectFault as fault:
                    if fault.status != 501:
                        raise
                    raise self._lacks("conditions") from None
                finally:
                    with contextlib.suppress(BlobioError):
                        self._s3.request(Request("DELETE", key))
            return self._quote

    def _try_out(self, key: str) -> str:
        self._put(key, "", b"first", "")
        first = self.read(key)
        self._put(key, "", b"second", "")
        if self.read(key).data != b"first":
            raise self._lacks("If-None-Match")
        for quote in ('"', ""):
            self._put(key, first.tag, b"third", quote)
            if self.read(key).data == b"third":
                self._put(key, first.tag, b"fourth", quote)
                if self.read(key).data == b"third":
                    return quote
                break
        raise self._lacks("If-Match")

    def _lacks(self, what: str) -> Unsupported:
        return Unsupported(
            f"{self._s3.url} cannot keep names: "
            f"its service does not honour conditional writes ({what} on a PUT)"
        )
