"""The exceptions that blobio raises. Each errno is Linux's, and is what the wire carries."""

from __future__ import annotations


class BlobioError(Exception):
    """The base of every error below."""

    errno = 5


class UsageError(BlobioError, ValueError):
    """A udig, an address, an option or a line of input is malformed."""

    errno = 22


class Unavailable(BlobioError):
    """The service cannot be reached, is too busy, or fell silent. Trying again may work."""

    errno = 11


class ProtocolError(BlobioError):
    """The other side does not speak the protocol."""

    errno = 71


class VerificationError(BlobioError):
    """The bytes received do not match their udig."""

    errno = 74


class SourceChanged(BlobioError):
    """A file changed while it was being read."""


class RootError(BlobioError):
    """A directory cannot serve as a root."""


class Refused(BlobioError):
    """The service answered no."""


class NotFound(Refused):
    """The service has no such blob."""

    errno = 2


class Denied(Refused):
    """The service's rules forbid the request."""

    errno = 13


class Conflict(Refused):
    """A name was not what the request expected it to be, and so was left alone."""

    errno = 17


class TooLarge(Refused):
    """The blob, or the request, is over the service's limit."""

    errno = 27


class NoSpace(Refused):
    """The service's disk is full."""

    errno = 28


class Unsupported(Refused):
    """The service does not have that operation."""

    errno = 38


class Corrupt(Refused):
    """The service's copy was damaged, and has been quarantined."""

    errno = 74


class WrongDigest(Refused):
    """The bytes sent do not match the udig that they were sent under."""

    errno = 84


Failure = BlobioError | OSError

_BY_ERRNO = {
    kind.errno: kind
    for kind in (
        Unavailable,
        NotFound,
        Denied,
        Conflict,
        TooLarge,
        NoSpace,
        Unsupported,
        Corrupt,
        WrongDigest,
    )
}
EPERM, EIO, EBUSY, EINVAL, ELOOP, EDQUOT = 1, 5, 16, 22, 40, 122


def refusal(errno: int, sentence: str) -> BlobioError:
    """Return the exception that stands for a `no` with this errno."""
    error = _BY_ERRNO.get(errno, Refused)(sentence)
    error.errno = errno
    return error


def not_found(udig: str) -> NotFound:
    return NotFound(f"{udig}: No such file or directory")


def as_refusal(error: BlobioError | OSError) -> BlobioError:
    """Turn a failure of the disk into a refusal that names no path.

    The system's own ENOENT or EACCES must not read as "no such blob" or "denied by a rule".
    """
    if isinstance(error, BlobioError):
        return error
    errno = NoSpace.errno if error.errno in (NoSpace.errno, EDQUOT) else error.errno
    if errno not in (NoSpace.errno, TooLarge.errno):
        errno = EIO
    return refusal(errno, f"the server's storage failed: {error.strerror}")


def describe(error: BaseException) -> str:
    """Return an error as a phrase for people, without Python's `[Errno n]`."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    if isinstance(error.filename, str):
        return f"{error.filename}: {error.strerror}"
    return error.strerror
