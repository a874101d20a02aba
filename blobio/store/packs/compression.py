"""zstd, where it pays. The library is loaded on use, since it takes long."""

from __future__ import annotations

from _thread import _local

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_LEVEL = 1
_LEAST = 128
_SAMPLED_UP_TO = 16 << 10
_EVERY_BYTE = bytes(range(256))


class _Codecs(_local):
    """Threads must not share them."""

    compress: Callable[[bytes], bytes] | None = None
    expand: Callable[[bytes], bytes] | None = None
    has_failed = False


_codecs = _Codecs()


def compressed(data: bytes) -> bytes | None:
    """Return a frame, unless it would save less than a sixteenth."""
    size = len(data)
    if size < _LEAST or (size <= _SAMPLED_UP_TO and _codecs.has_failed and _looks_random(data)):
        return None
    if _codecs.compress is None:
        from zstandard import ZstdCompressor

        _codecs.compress = ZstdCompressor(_LEVEL).compress
    frame = _codecs.compress(data)
    _codecs.has_failed = len(frame) >= size - size // 16
    return None if _codecs.has_failed else frame


def _looks_random(data: bytes) -> bool:
    """In a run of blobs that do not compress, a sample spares most of the attempts.

    Of 48 random bytes about 44 differ, and of text or code far fewer.
    """
    step = len(data) // 48
    return len(_EVERY_BYTE.translate(None, data[: 48 * step : step])) <= 256 - 40


def expanded(frame: bytes, size: int) -> bytes:
    """Return the plain bytes, or none if the frame is damaged."""
    import zstandard

    if _codecs.expand is None:
        _codecs.expand = zstandard.ZstdDecompressor().decompress
    try:
        return _codecs.expand(frame) if zstandard.frame_content_size(frame) == size else b""
    except zstandard.ZstdError:
        return b""
