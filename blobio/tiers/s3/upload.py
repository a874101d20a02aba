"""Uploading a file, in parts if it is large. An upload that was cut goes on where it stopped."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Executor, Future, wait
from xml.sax.saxutils import escape

from blobio.blob import mismatch
from blobio.errors import BlobioError, ProtocolError, VerificationError
from blobio.tiers.s3.endpoint import Request, Span, new_md5
from blobio.tiers.s3.faults import ObjectFault
from blobio.tiers.s3.service import Service
from blobio.udig import algorithm_of, new_hasher
from blobio.unix.disk import Descriptor, Disk, remove, write_all

PART = 16 << 20
_MOST_PARTS = 10_000
_SPOILED = ("NoSuchUpload", "InvalidPart")


def upload_file(
    s3: Service, key: str, udig: str, whole: Span, pool: Executor, journals: Journals
) -> None:
    """Raise VerificationError, having stored nothing, if the file is not that blob."""
    if whole.size <= PART:
        (span,) = _spans(udig, whole)
        s3.request(Request("PUT", key, body=span))
        return
    try:
        _Multipart(s3, key, journals).send(_spans(udig, whole), pool)
    except ObjectFault as fault:
        if fault.code not in _SPOILED:
            raise
        _Multipart(s3, key, journals).send(_spans(udig, whole), pool)


def _spans(udig: str, whole: Span) -> Iterator[Span]:
    """The bucket checks each part against the MD5 that is taken here, beside the digest."""
    step = max(PART, -(-whole.size // _MOST_PARTS))
    hasher = new_hasher(algorithm_of(udig))
    for start in range(0, whole.size, step):
        span, md5 = Span(whole.fd, start, min(step, whole.size - start)), new_md5()
        for piece in span.pieces():
            md5.update(piece)
            hasher.update(piece)
        if start + step >= whole.size and hasher.hexdigest() != udig.partition(":")[2]:
            raise mismatch(udig)
        yield span._replace(md5=md5.digest())


class Journals:
    """A file for each upload in parts: its id, then a line `NUMBER MD5 ETAG` for each part sent.

    They only save work, so to fail at writing one is no failure.
    """

    def __init__(self, folder: str = "", disk: Disk | None = None) -> None:
        self._folder = folder
        self._disk = disk

    def _path(self, key: str) -> str:
        return f"{self._folder}/upload-{key.replace('/', '-')}"

    def read(self, key: str) -> list[str]:
        with contextlib.suppress(OSError), open(self._path(key), encoding="latin-1") as file:
            return file.read().split("\n")[:-1]
        return []

    def add(self, key: str, line: str) -> None:
        if self._disk:
            flags = os.O_WRONLY | os.O_APPEND
            with (
                contextlib.suppress(OSError),
                Descriptor(self._disk.create(self._path(key), flags)) as file,
            ):
                write_all(file.fd, f"{line}\n".encode())

    def remove(self, key: str) -> None:
        with contextlib.suppress(OSError):
            remove(self._path(key))


class _Multipart:
    def __init__(self, s3: Service, key: str, journals: Journals) -> None:
        self._s3 = s3
        self._key = key
        self._journals = journals
        self._id, *parts = journals.read(key) or [self._begin()]
        self._sent = {line.rpartition(" ")[0]: line.rpartition(" ")[2] for line in parts}
        self._failure: BaseException | None = None

    def _begin(self) -> str:
        found, _ = self._s3.document(Request("POST", self._key, {"uploads": ""}, body=b""))
        if not (name := found.findtext("UploadId")):
            raise ProtocolError(f"{self._s3.url}: the bucket gave an upload no id")
        self._journals.remove(self._key)
        self._journals.add(self._key, name)
        return name

    def send(self, spans: Iterator[Span], pool: Executor) -> None:
        parts: list[Future[str]] = []
        try:
            try:
                for span in spans:
                    if self._failure:
                        break
                    parts.append(pool.submit(self._send_part, len(parts) + 1, span))
            finally:
                wait(parts)  # they read the caller's file
            if self._failure:
                raise self._failure
            self._complete([part.result() for part in parts])
        except (ObjectFault, VerificationError) as error:
            if not isinstance(error, ObjectFault) or error.code in _SPOILED:
                self._abandon()
            raise
        self._journals.remove(self._key)

    def _send_part(self, number: int, span: Span) -> str:
        part = f"{number} {span.md5.hex()}"
        if part not in self._sent and not self._failure:
            query = {"partNumber": str(number), "uploadId": self._id}
            try:
                answer = self._s3.request(Request("PUT", self._key, query, body=span))
            except BlobioError as error:
                self._failure = error
            else:
                self._sent[part] = answer.header("etag")
                self._journals.add(self._key, f"{part} {self._sent[part]}")
        return self._sent.get(part, "")

    def _complete(self, tags: list[str]) -> None:
        parts = "".join(
            f"<Part><PartNumber>{number}</PartNumber><ETag>{escape(tag)}</ETag></Part>"
            for number, tag in enumerate(tags, 1)
        )
        body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
        self._s3.request(Request("POST", self._key, {"uploadId": self._id}, body=body))

    def _abandon(self) -> None:
        self._journals.remove(self._key)
        with contextlib.suppress(BlobioError):
            self._s3.request(Request("DELETE", self._key, {"uploadId": self._id}))
