"""A pack's bytes, against docs/pack-format.md."""

import struct
import tempfile
import zlib

import zstandard
from hypothesis import given
from hypothesis import strategies as st
from support.harness import sha, sha256
from support.packs import open_packed, pack_files

from blobio.store.keys import key_of, udig_of_key
from blobio.store.packs import entries

udigs = st.tuples(st.sampled_from([sha, sha256]), st.binary(max_size=4)).map(lambda p: p[0](p[1]))
bodies = st.binary(max_size=60) | st.just(b"\xb1\x0b" * 40_000)
drafts = st.builds(
    entries.blob_draft, udigs.map(key_of), st.integers(0, 6), st.integers(0, 99), st.just(7), bodies
)


def written(drafts):
    data, starts = b"", []
    for draft in drafts:
        starts.append(len(data))
        data += entries.encode([draft], 3, len(data))[0]
    return data, starts


def scanned(data, pack=3):
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(data)
        found = entries.scan(file.fileno(), pack, 0, len(data))
        return [(entry[0], entry[1], entries.intact_body(file.fileno(), entry)) for entry in found]


def test_a_pack_is_what_the_page_says(root):
    store, text = open_packed(root), b"words " * 100
    udigs = [store.put("sha", [blob]) for blob in (b"x", text)]
    store.forget(udigs[:1])
    data, offset, found = pack_files(root)[0].read_bytes(), 0, []
    while data[offset : offset + 2] == b"\xb1\x0b":
        _, crc, width, flags, length, size, _, check, *cancelled = struct.unpack_from(
            "<2sIBBIIIIII", data, offset
        )
        start = offset + 32 + width
        assert crc == zlib.crc32(data[offset + 6 : start], (0x9E3779B1 + offset) % 2**32)
        body, offset = data[start : start + length], start + length
        assert check == zlib.crc32(body)
        body = zstandard.decompress(body) if flags & 4 else body
        found.append((data[start - width : start], flags, size, cancelled if flags & 8 else body))
    one, other = (b"sha:" + bytes.fromhex(udig[4:]) for udig in udigs)
    assert found == [(one, 2, 1, b"x"), (other, 6, 600, text), (one, 8, 0, [1, 0])]
    assert not any(data[offset:])


@given(st.lists(udigs))
def test_keys_sort_as_udigs_do(udigs):
    assert [udig_of_key(key) for key in sorted(map(key_of, udigs))] == sorted(udigs)


@given(st.lists(drafts, min_size=1, max_size=5), st.data())
def test_one_damaged_byte_costs_one_entry(drafts, data):
    whole, starts = written(drafts)
    expected = [(start, draft[0], draft[5]) for start, draft in zip(starts, drafts, strict=True)]
    assert scanned(whole + bytes(99)) == expected
    victim = data.draw(st.integers(0, len(drafts) - 1))
    end = [*starts, len(whole)][victim + 1]
    at = data.draw(st.integers(starts[victim], min(end - 1, starts[victim] + 99)))
    damaged = whole[:at] + bytes([whole[at] ^ data.draw(st.integers(1, 255))]) + whole[at + 1 :]
    del expected[victim]
    assert [entry for entry in scanned(damaged) if entry[2] is not None] == expected


@given(st.lists(drafts, min_size=1, max_size=3), st.binary(min_size=1, max_size=30))
def test_entries_are_valid_only_where_they_were_written(drafts, before):
    whole, _ = written([(*draft[:4], 0, b"", (0, 0)) for draft in drafts])
    assert scanned(before + whole) == scanned(whole, pack=4) == []
