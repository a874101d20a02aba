"""Each target gives bytes to a parser, which may return or raise one of our errors, and no more."""

import contextlib
import io
import json
import tempfile

from biod.gateway.conditions import parse_range
from biod.gateway.faces import action_result, lfs
from biod.gateway.heads import Dechunker, Head
from blobio import BlobioError
from blobio.files.listing import read_listing
from blobio.nodes import format_node, parse_node
from blobio.posts.message import Message
from blobio.posts.parse import parse as parse_post
from blobio.slots import layout
from blobio.slots import wire as slot_wire
from blobio.snapshots import format as snapshot
from blobio.store.keys import key_of, udig_of_key
from blobio.store.packs import entries
from blobio.store.packs.compression import compressed, expanded
from blobio.udig import is_valid
from blobio.wire import bodies, classic, framed

UDIG = "sha:cd50d19784897085a8d0e3e413f8612b097c03f1"
TARGETS = {}


def target(*examples):
    def register(check):
        TARGETS[check.__name__] = check, [e.encode() if isinstance(e, str) else e for e in examples]
        return check

    return register


def attempt(parse, *arguments):
    with contextlib.suppress(BlobioError):
        return parse(*arguments)
    return None


@target(f"get {UDIG}\n", "wrap\r\n")
def request_lines(data):
    if request := attempt(classic.parse_request, data):
        assert classic.parse_request(classic.format_request(*request)) == request
        assert request == ("wrap", "") or is_valid(request[1])


@target("framed 1\n", f"put - {UDIG}\n", "no 2 gone\n", f"{UDIG} 13\n", "1\n-\n")
def frames(data):
    for parse in (framed.parse_hello, framed.parse_piece, bodies.parse_udigs):
        attempt(parse, data)
    attempt(bodies.parse_sizes, data, 2)
    attempt(bodies.parse_page, data, "")
    if refusal := attempt(framed.parse_refusal, data):
        assert framed.format_refusal(refusal).count(b"\n") == 1
    if head := attempt(framed.parse_head, data):
        assert head[0] and -1 <= head[1] < 1 << 63
    wanted, length = framed.parse_gets(data)
    assert data[:length] == b"".join(framed.format_head("get", 0, udig) for udig in wanted)


@target(
    "PUT /a?b HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nConnection: close\r\n\r\n",
    "GET http://h/a HTTP/1.0\r\n\r\n",
    "1;x\r\na\r\n0\r\nT: v\r\n\r\n",
    "bytes=1-5",
    '{"operation": "upload", "objects": [{"oid": "%s", "size": 1}]}' % ("0" * 64),
    b"\x12\x49\x0a\x01f\x12\x44\x0a\x40" + b"0" * 64 + b"\x10\x01",
)
def http(data):
    if data.strip(b"\r\n") and data.endswith(b"\r\n\r\n") and (head := attempt(Head, data)):
        attempt(head.path_and_query)
    attempt(Dechunker().feed, data)
    if span := attempt(parse_range, data, 10):
        assert 0 <= span[0] < sum(span) <= 10
    attempt(lfs.parse_batch, data)
    with contextlib.suppress(action_result.NotAMessage):
        action_result.outputs(data)


_ENTRY, _ = entries.encode([entries.blob_draft(key_of(UDIG), 2, 13, 0, b"hello, world\n")], 1, 0)


@target(_ENTRY + b"\xb1\x0b" + _ENTRY, compressed(b"x" * 999))
def packs(data):
    """Whatever comes before a sound entry, a scan finds that entry or one that covers it."""
    whole = (
        data + entries.encode([entries.blob_draft(key_of(UDIG), 2, 1, 0, b"x")], 1, len(data))[0]
    )
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(whole)
        found = list(entries.scan(file.fileno(), 1, 0, len(whole)))
    assert any(entry[0] <= len(data) < entries.end_of(entry) for entry in found)
    assert all(udig_of_key(entry[1]) for entry in found)
    assert len(expanded(data, 999)) in (0, 999)


_ROW = b"%b 755 0 0 1 13 %d %b\0\0\n"


@target(
    format_node([(UDIG, True)], snapshot.TOP_HEAD + _ROW % (b"d", 1, b".")),
    format_node([(UDIG, False)], snapshot.ENTRIES_HEAD + _ROW % (b"f", 0, b"a")),
    format_node([(UDIG, True)], snapshot.PAGES_HEAD + b"13 1 a\0\n"),
    format_node([(UDIG, False)], snapshot.SPANS_HEAD + b"c 10\nz 3\n"),
    format_node([], snapshot.PAGES_HEAD),
)
def snapshots(data):
    if node := attempt(parse_node, UDIG, data):
        assert format_node(*node) == data
    attempt(snapshot.parse_top, UDIG, data)
    attempt(snapshot.parse_spans, snapshot.Span(UDIG, 13, True), data)
    for first, end in ((b"", None), (b"a", b"m")):
        found = attempt(snapshot.parse_folder, snapshot.Page(UDIG, 13, 1, first), data, end)
        for entry in found[0] if found else ():
            assert entry.name not in ("", ".", "..") and "/" not in entry.name


_V03 = {
    "pubTime": "20260101T000000.5", "baseUrl": "http://h/", "relPath": "a/b", "size": 1,
    "identity": {"method": "md5", "value": "AAAAAAAAAAAAAAAAAAAAAA=="}, "mode": "644",
    "content": {"encoding": "base64", "value": "eA=="}, "fileOp": {"rename": "c", "link": "d"},
    "blocks": {"method": "inplace", "size": 1, "count": 2, "remainder": 0, "number": 1},
    "mtime": "20260101T000000", "rename": "e",
}  # fmt: skip


@target(
    "20260101000000.5 http://h/ a/b\nsum=d,%s\nparts=1,1,1,0,0\nmode=644\nrename=c" % ("0" * 32),
    "20260101000000.5 sftp://u@h/a b/\nsum=R,0\nnewname=x\noldname=y\nlink=z\nmtime=20260101000000",
    json.dumps(_V03),
)
def posts(data):
    body, *lines = data.split(b"\n")
    headers = dict(line.decode(errors="replace").partition("=")[::2] for line in lines)
    for message in (
        Message("v02.post.a", headers, body),
        Message("v03.a", {}, data, "application/json"),
    ):
        if post := attempt(parse_post, message):
            assert ".." not in post.path.split("/") and not post.path.startswith("/")


def _share(kind):
    shape = layout.Shape.usual(kind, 1, 2, 9)
    version = layout.Version(1, bytes(32), bytes(16) if kind == "sdmf" else b"", shape)
    front = layout.Front(version, layout.offsets_for(shape, 9, 9, 9), bytes(9), bytes(9), bytes(34))
    whole = bytearray(front.offsets.end)
    for offset, part in layout.pack_front(front, bytes(9)):
        whole[offset : offset + len(part)] = part
    return bytes(whole)


@target(_share("sdmf"), _share("mdmf"), "0 9\n-4 4\n", "0 7 %s\n1\nx" % ("ab" * 20))
def shares(data):
    attempt(layout.parse_front, data, len(data))
    attempt(slot_wire.parse_spans, data)
    attempt(slot_wire.parse_readings, data, 1)


@target(f"{UDIG}  a\\x20b\n", f"\\{'0' * 64} *a\\nb\r\n", f"SHA1 (a) = {UDIG[4:]}".encode("utf-16"))
def listings(data):
    entries = read_listing(io.BufferedReader(io.BytesIO(data)), "listing")
    attempt(list, entries)
