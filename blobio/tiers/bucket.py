"""An S3 bucket as a service. A blob is the object PREFIX/UDIG."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import boto3
import urllib3
from boto3.exceptions import Boto3Error
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from blobio.blob import CHUNK, PAGE, Blob, StreamedBlob, verified
from blobio.errors import BlobioError, NotFound, Unavailable, VerificationError, not_found
from blobio.transport.base import Transport
from blobio.udig import is_empty, is_valid

_AT_ONCE = 8
_PART = 16 << 20  # read from the file as it is sent; boto3 raises it to stay within 10,000 parts
_FAILURES = (BotoCoreError, ClientError, Boto3Error, urllib3.exceptions.HTTPError)


class Bucket(Transport):
    """Credentials, region and endpoint come from the standard AWS settings."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url = url
        self._bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self._prefix = f"{prefix}/" if prefix else ""
        self._timeout = timeout
        self._is_known_to_exist = False
        self._pool = ThreadPoolExecutor(_AT_ONCE)
        self._lock = threading.Lock()
        self._client: object = None

    @contextlib.contextmanager
    def _s3(self, udig: str = "") -> Iterator[boto3.client]:
        """Lend the client. Whatever goes wrong, only a missing object means "no such blob"."""
        try:
            with self._lock:  # made on use, so that a bad setting is a failure like any other
                self._client = self._client or self._connect()
            yield self._client
        except _FAILURES as error:
            code = error.response["Error"].get("Code") if isinstance(error, ClientError) else ""
            if udig and code in ("NoSuchKey", "404"):
                raise not_found(udig) from None
            raise Unavailable(f"{self._url}: {error}") from None

    def _connect(self) -> object:
        settings = Config(
            connect_timeout=min(3, self._timeout),
            read_timeout=self._timeout,
            retries={"mode": "standard", "total_max_attempts": 3},
            max_pool_connections=64,
            # Many S3 look-alikes, older Ceph among them, lack the newer checksums.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        try:
            return boto3.Session().client("s3", config=settings)
        except ValueError as error:
            raise Unavailable(f"{self._url}: {error}") from None

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def open(self, udig: str) -> Blob:
        with self._s3(udig) as s3:
            found = s3.get_object(Bucket=self._bucket, Key=self._prefix + udig)

        def chunks() -> Iterator[bytes]:
            with self._s3():
                yield from found["Body"].iter_chunks(CHUNK)

        return StreamedBlob(
            udig, found["ContentLength"], verified(udig, chunks()), found["Body"].close
        )

    def put(self, blob: Blob) -> str:
        key = self._prefix + blob.udig
        if blob.data is not None:
            md5 = base64.b64encode(hashlib.md5(blob.data, usedforsecurity=False).digest()).decode()
            with self._s3() as s3:
                s3.put_object(Bucket=self._bucket, Key=key, Body=blob.data, ContentMD5=md5)
            return blob.udig
        blob.verify()
        parts = TransferConfig(
            multipart_threshold=_PART, multipart_chunksize=_PART, max_concurrency=4
        )
        with self._s3() as s3:
            s3.upload_file(f"/proc/self/fd/{blob.descriptor()}", self._bucket, key, Config=parts)
        return blob.udig

    def put_many(self, blobs: Iterable[Blob]) -> Iterator[str | BlobioError]:
        return self._pool.map(self._try_put, blobs)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        if not self._is_known_to_exist:  # HEAD says 404 for a missing bucket too
            self.list_page("", 1)
            self._is_known_to_exist = True
        return list(self._pool.map(self._size, udigs))

    def _size(self, udig: str) -> int | None:
        try:
            with self._s3(udig) as s3:
                return int(
                    s3.head_object(Bucket=self._bucket, Key=self._prefix + udig)["ContentLength"]
                )
        except NotFound:
            return None

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        return list(self._pool.map(self._is_intact, udigs))

    def _is_intact(self, udig: str) -> bool:
        try:
            with self.open(udig) as blob:
                blob.verify()
        except (NotFound, VerificationError):
            return False
        return True

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        entries: list[tuple[str, int]] = []
        with self._s3() as s3:
            for page in s3.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket,
                Prefix=self._prefix,
                StartAfter=self._prefix + after,
                PaginationConfig={"PageSize": min(limit + 1, 1000)},
            ):
                for item in page.get("Contents", ()):
                    udig = item["Key"][len(self._prefix) :]
                    if is_valid(udig) and not is_empty(udig):
                        entries.append((udig, item["Size"]))
                if len(entries) >= limit:
                    break
        return entries[:limit]
