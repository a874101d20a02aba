"""Standard output when it is a terminal, which binary data would garble."""

from __future__ import annotations

import codecs
import sys

from blobio.errors import UsageError

_NOT_IN_TEXT = bytes([*range(0x07), *range(0x0E, 0x1B), *range(0x1C, 0x20)])
_CONTINUATIONS = bytes(range(0x80, 0xC0))


class TextOnly:
    def write(self, data: bytes, /) -> int:
        if not is_text(bytes(data)):
            raise UsageError(
                "the output is binary, and would garble the terminal; "
                "save it with -o FILE, or show it anyway with -o -"
            )
        return sys.stdout.buffer.write(data)

    def flush(self) -> None:
        sys.stdout.buffer.flush()


def is_text(chunk: bytes) -> bool:
    """A chunk may begin and end in the middle of a character."""
    try:
        codecs.utf_8_decode(chunk[:3].lstrip(_CONTINUATIONS) + chunk[3:], "strict", False)
    except UnicodeDecodeError:
        return False
    return len(chunk.translate(None, _NOT_IN_TEXT)) == len(chunk)
