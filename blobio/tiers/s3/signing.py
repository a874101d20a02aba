"""AWS Signature Version 4, as S3 takes it. botocore's signer was most of a small request's cost."""

from __future__ import annotations

import hashlib
import hmac
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote

_NO_BODY = hashlib.sha256().hexdigest()


class Credentials(NamedTuple):
    access_key: str
    secret_key: str
    token: str | None


def format_query(query: Mapping[str, str]) -> str:
    return "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(query.items()))


def signed(
    method: str,
    target: str,
    headers: Mapping[str, str],
    credentials: Credentials,
    region: str,
    stamp: str,
) -> dict[str, str]:
    """Return the headers to send. Their names are in lower case, and the target is canonical.

    The signature covers a body through its content-md5.
    """
    payload = "UNSIGNED-PAYLOAD" if "content-md5" in headers else _NO_BODY
    covered = {**headers, "x-amz-date": stamp, "x-amz-content-sha256": payload}
    if credentials.token:
        covered["x-amz-security-token"] = credentials.token
    names = sorted(covered)
    lines = "".join(f"{name}:{covered[name]}\n" for name in names)
    path, _, query = target.partition("?")
    request = "\n".join((method, path, query, lines, ";".join(names), payload))
    scope = f"{stamp[:8]}/{region}/s3/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{stamp}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = hmac.digest(_key(credentials.secret_key, scope), text.encode(), "sha256").hex()
    covered["authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={credentials.access_key}/{scope}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature}"
    )
    return covered


@lru_cache(2)
def _key(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key
