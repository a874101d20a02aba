"""zfec's erasure code, computed by ISA-L where that can be had, since it uses vector instructions.

Both multiply by a matrix over the same field. PyECLib's wheel carries the library, though its own
interface offers only other matrices.
"""

from __future__ import annotations

import ctypes
import glob
import os
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib.util import find_spec

import zfec

Encoder = Callable[[bytes], Sequence[bytes | memoryview]]  # from a segment to its n blocks

_TABLE_SIZE = 32  # for each coefficient


def with_zfec(k: int, n: int) -> Encoder:
    encoder = zfec.Encoder(k, n)
    return lambda segment: encoder.encode(tuple(_cut(_padded(segment, k), k)))


@lru_cache(maxsize=8)
def fastest(k: int, n: int) -> Encoder:
    usual = with_zfec(k, n)
    if n == k or (library := _load_isal()) is None:
        return usual
    fast, sample = _with_isal(library, k, n), os.urandom(200 * k)
    # A wrong block would be signed, and found only when it was needed.
    return fast if list(map(bytes, fast(sample))) == list(map(bytes, usual(sample))) else usual


@cache
def _load_isal() -> ctypes.CDLL | None:
    package = find_spec("pyeclib")
    folders = (package.submodule_search_locations or []) if package else []
    carried = [path for each in folders for path in glob.glob(f"{glob.escape(each)}.libs/libisal*")]
    for name in (*carried, "libisal.so.2"):
        try:
            return ctypes.CDLL(name)
        except OSError:
            pass
    return None


def _with_isal(library: ctypes.CDLL, k: int, n: int) -> Encoder:
    identity = b"".join(bytes(row) + b"\1" + bytes(k - row - 1) for row in range(k))
    matrix = b"".join(with_zfec(k, n)(identity)[k:])
    tables = ctypes.create_string_buffer(_TABLE_SIZE * len(matrix))
    library.ec_init_tables(k, n - k, matrix, tables)

    def encode(segment: bytes) -> Sequence[memoryview]:
        segment = _padded(segment, k)
        size = len(segment) // k
        parity = bytearray(size * (n - k))
        source = ctypes.cast(ctypes.c_char_p(segment), ctypes.c_void_p).value or 0
        target = ctypes.addressof(ctypes.c_char.from_buffer(parity))
        inputs, outputs = _pointers(source, size, k), _pointers(target, size, n - k)
        library.ec_encode_data(size, k, n - k, tables, inputs, outputs)
        return _cut(segment, k) + _cut(parity, n - k)

    return encode


def _pointers(start: int, size: int, count: int) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * count)(*range(start, start + size * count, size))


def _padded(segment: bytes, k: int) -> bytes:
    return segment + bytes(-len(segment) % k)


def _cut(data: bytes | bytearray, count: int) -> list[memoryview]:
    view, size = memoryview(data), len(data) // count
    return [view[at : at + size] for at in range(0, len(view), size)]
