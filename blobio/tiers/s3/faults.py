"""What S3's errors mean: one object's trouble, throttling, or trouble with the whole service."""

from __future__ import annotations

import enum
from xml.etree import ElementTree

from blobio.errors import EIO, BlobioError, NoSpace, NotFound, Refused, TooLarge, Unavailable
from blobio.text import one_line


class Kind(enum.Enum):
    OBJECT = enum.auto()  # asking again would change nothing, and other objects may do well
    THROTTLING = enum.auto()
    PASSING = enum.auto()  # worth asking again; if it stays, a probe tells whose trouble it is
    CREDENTIALS = enum.auto()
    BUCKET = enum.auto()  # no request can succeed


_CODES = {
    Kind.THROTTLING: (
        "SlowDown",
        "Throttling",
        "ThrottlingException",
        "RequestLimitExceeded",
        "TooManyRequests",
        "KMS.ThrottlingException",
    ),
    Kind.PASSING: (
        "InternalError",
        "ServiceUnavailable",
        "RequestTimeout",
        "IncompleteBody",
        "BadDigest",
        "OperationAborted",
        "ConditionalRequestConflict",
    ),
    Kind.CREDENTIALS: (
        "ExpiredToken",
        "InvalidAccessKeyId",
        "InvalidSecurity",
        "InvalidToken",
        "SignatureDoesNotMatch",
        "TokenRefreshRequired",
    ),
    Kind.BUCKET: (
        "AccountProblem",
        "AllAccessDisabled",
        "AuthorizationHeaderMalformed",
        "InvalidBucketName",
        "NoSuchBucket",
        "NotSignedUp",
        "RequestTimeTooSkewed",
        "UserSuspended",
    ),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}
_REMEDIES = {
    "InvalidObjectState": "it is archived; restore it in the bucket, or put the blob again",
    "RequestTimeTooSkewed": "set this machine's clock",
}
_WITHOUT_LIST = "without s3:ListBucket, a missing object gets this answer too"
_ERRNOS = {"EntityTooLarge": TooLarge.errno, "QuotaExceeded": NoSpace.errno}


class ObjectFault(Refused):
    """The bucket refuses a request for one object. It must not read as one of our own rules."""

    def __init__(self, sentence: str, fault: Fault) -> None:
        super().__init__(sentence)
        self.status, self.code = fault.status, fault.code
        self.errno = _ERRNOS.get(fault.code, EIO)


class Fault:
    """A status of 0 means that no answer came."""

    def __init__(self, status: int, code: str, message: str) -> None:
        self.status = status
        self.code = code
        self._message = message

    @classmethod
    def parse(cls, status: int, body: bytes) -> Fault:
        """The answer to a HEAD has no body, and that of a proxy may be anything."""
        found = parse_xml(body)
        code, message = (
            one_line((found is not None and found.findtext(name)) or "")[:200]
            for name in ("Code", "Message")
        )
        return cls(status, code, message)

    @property
    def kind(self) -> Kind:
        if self.code in _KINDS:
            return _KINDS[self.code]
        if self.status == 429 or (self.status == 503 and not self.code):
            return Kind.THROTTLING
        if self.status in (0, 200, 408) or (self.status >= 500 and self.status != 501):
            return Kind.PASSING
        return Kind.BUCKET if 300 <= self.status < 400 else Kind.OBJECT

    def __str__(self) -> str:
        name = self.code or (self.status and f"HTTP status {self.status}") or ""
        words = ": ".join(dict.fromkeys(filter(None, (name, self._message))))
        return f"{words}; {_REMEDIES[self.code]}" if self.code in _REMEDIES else words

    def as_error(self, subject: str, method: str) -> BlobioError:
        """Return what to raise when only this object is in trouble."""
        if self.code == "NoSuchKey" or (self.status == 404 and method == "HEAD"):
            return NotFound(f"{subject}: No such file or directory")
        if self.kind is Kind.THROTTLING or self.status == 503:
            return Unavailable(f"{subject}: the bucket is busy: {self}")
        hint = f" ({_WITHOUT_LIST})" * (self.code == "AccessDenied" and method == "GET")
        return ObjectFault(f"{subject}: the bucket refuses {method}: {self}{hint}", self)


def parse_xml(body: bytes) -> ElementTree.Element | None:
    """Return the document with no namespaces, or None if it is not one."""
    try:
        top = ElementTree.fromstring(body.lstrip())
    except (ElementTree.ParseError, ValueError, LookupError):
        return None
    for element in top.iter():
        element.tag = element.tag.rpartition("}")[2]
    return top
