"""zstd, where it pays. The library is loaded on use, since it takes long."""

from __future__ import annotations

from _thread import _local

_LEVEL = 3
_LEAST = 128
_codecs = _local()  # they must not be shared by threads


def compressed(data: bytes) -> bytes | None:
    """Return a frame, unless it would save less than a sixteenth."""
    if len(data) < _LEAST:
        return None
    try:
        compress = _codecs.compress
    except AttributeError:
        from zstandard import ZstdCompressor

        compress = _codecs.compress = ZstdCompressor(_LEVEL).compress
    frame: bytes = compress(data)
    return frame if len(frame) < len(data) - len(data) // 16 else None


def expanded(frame: bytes, size: int) -> bytes:
    """Return the plain bytes, or none if the frame is damaged."""
    import zstandard

    if not hasattr(_codecs, "expand"):
        _codecs.expand = zstandard.ZstdDecompressor().decompress
    try:
        return _codecs.expand(frame) if zstandard.frame_content_size(frame) == size else b""
    except zstandard.ZstdError:
        return b""
