"""What can go wrong with a slot, beyond what can with a blob."""

from __future__ import annotations

import warnings

from blobio.errors import EBUSY, BlobioError, Refused


class UncoordinatedWrite(Refused):
    """Someone else wrote to the slot. This write had no effect, and may be tried again."""

    errno = EBUSY


class NotEnoughShares(BlobioError):
    """Too few good shares can be read, or too few servers took a write."""


class OutcomeUnknown(NotEnoughShares):
    """A write may have taken effect, or may yet. After any other error, it has not and will not."""


class SlotWarning(UserWarning):
    """The operation worked, but met a bad share, or left the slot less safe than it should be."""


class BadShare(BlobioError):
    """A share is malformed, or is not what the slot's owner signed."""


class ShareReplaced(BlobioError):
    """A server no longer has the version that it was seen to have."""


def warn(message: str) -> None:
    warnings.warn(message, SlotWarning, stacklevel=2)
