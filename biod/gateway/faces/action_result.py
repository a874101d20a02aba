"""Finding the digests in the messages of Bazel's remote cache, free of I/O.

They are protocol buffers. So few of their fields matter here that the wire format is read directly.
"""

from __future__ import annotations

from collections.abc import Iterator

from blobio.udig import is_valid

# The numbers of the fields that lead from a message to a digest.
_FILES = ((2, 2), (6,), (8,))  # of an ActionResult: its output files, stdout and stderr
_TREES = ((3, 3),)  # of an ActionResult: its output folders
_IN_TREE = ((1, 1, 2), (2, 1, 2))  # of a Tree: the files of its top folder, and of the others

_VARINT, _SIZED = 0, 2
_FIXED_WIDTHS = {1: 8, 5: 4}


class NotAMessage(ValueError):
    pass


def outputs(result: bytes) -> tuple[list[str], list[str]]:
    """Return the udigs of an action result's files, and of the trees that list its folders."""
    return _udigs(result, _FILES), _udigs(result, _TREES)


def files_in(tree: bytes) -> list[str]:
    return _udigs(tree, _IN_TREE)


def _udigs(message: bytes, paths: tuple[tuple[int, ...], ...]) -> list[str]:
    hashes = (found for path in paths for found in _follow(message, (*path, 1)))
    udigs = (f"sha256:{each.decode('latin-1')}" for each in hashes)
    return [udig for udig in udigs if is_valid(udig)]


def _follow(message: bytes, path: tuple[int, ...]) -> Iterator[bytes]:
    at = 0
    while at < len(message):
        key, at = _varint(message, at)
        number, kind = key >> 3, key & 7
        if kind == _VARINT:
            at = _varint(message, at)[1]
        elif kind == _SIZED:
            size, start = _varint(message, at)
            at = start + size
        elif kind in _FIXED_WIDTHS:
            at += _FIXED_WIDTHS[kind]
        else:
            raise NotAMessage
        if not number or at > len(message):
            raise NotAMessage
        if kind == _SIZED and number == path[0]:
            yield from _follow(message[start:at], path[1:]) if path[1:] else (message[start:at],)


def _varint(message: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise NotAMessage
