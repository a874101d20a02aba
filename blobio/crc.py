"""CRC-32. zlib-ng gives the same sums as zlib, several times faster, where it is installed."""

from __future__ import annotations

from zlib import crc32

TYPE_CHECKING = False
if not TYPE_CHECKING:
    try:
        from zlib_ng.zlib_ng import crc32
    except ImportError:
        pass

__all__ = ["crc32"]
