"""The address of a bucket, as users type it."""

from __future__ import annotations

import re

from blobio import extras
from blobio.errors import BlobioError, UsageError


def parse_backing(text: str) -> str:
    url = text.strip().rstrip("/")
    if not re.fullmatch(r"(?i)s3://[\w.-]{3,255}(/[^\0-\x1f]{1,800})?", url):
        raise UsageError("expected s3://BUCKET or s3://BUCKET/PREFIX")
    try:
        extras.require("s3")
    except BlobioError as error:
        raise UsageError(str(error)) from None
    return "s3" + url[2:]
