"""Reading and writing posts, with no broker."""

import contextlib
import hashlib
import json
import re
from urllib.parse import unquote

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support.harness import need_shared

import blobio.posts
from blobio import UsageError
from blobio.posts import compose, sums
from blobio.posts.amqp import pack, unpack
from blobio.posts.broker import Broker
from blobio.posts.credentials import Credentials
from blobio.posts.fetch.base import Policy
from blobio.posts.message import (
    Malformed,
    Message,
    format_stamp,
    parse_stamp,
    topic_for,
    without_passwords,
)
from blobio.posts.parse import parse
from blobio.posts.post import Block

HELLO = b"hello\n"
BASE = "http://files.example:8080/"
DEEP = "/".join(f"l{level:02}" for level in range(20)) + "/deep.txt"
LONG = "x" * 123 + "/" + "y" * 122 + "/f.txt"
# case: the URL's path, and the destination if that is not the same, unquoted
FIXTURES = {
    "plain_sha512": ("a/b/hello.txt", None),
    "plain_md5": ("a/b/hello.txt", None),
    "empty": ("a/empty.dat", None),
    "spaces": ("my%20dir/two%20words.txt", "my dir/two words.txt"),
    "special_chars": (
        "d%231/s%2Ar/100%25/%C3%A9.v1/a%23b%25c%2Ad_%C3%A9%E6%97%A5%E6%9C%AC.txt",
        "d#1/s*r/100%/é.v1/a#b%c*d_é日本.txt",
    ),
    "deep_path": (DEEP, None),
    "topic_255_bytes": (LONG, None),
    "removal": ("w/sub/new.txt", None),
    "symlink": ("a/link.txt", None),
    "directory": ("w/sub", None),
    "directory_removal": ("w/sub", None),
    "rename": ("w/sub/new.txt", None),
    "rename_header": ("a/b/hello.txt", "other/place.txt"),
    "partitioned": ("a/big.bin", None),
    "v03_plain": ("a/b/hello.txt", None),
    "v03_special_chars": ("my%20dir/a%23b%25c%2Ad%20%C3%A9.txt", "my dir/a#b%c*d é.txt"),
}

names = st.text(st.sampled_from(" #%2035*?.\n\té日+") | st.characters(codec="utf-8"), min_size=1)
names = names.filter(lambda name: not {"/", "\0"} & set(name) and name not in (".", ".."))
names = names.filter(lambda name: not name.startswith(".blobio-"))  # reserved for downloads
paths = st.lists(names.map(lambda name: name[:60]), min_size=1, max_size=6).map("/".join)
scalars = st.none() | st.booleans() | st.integers(-(2**40), 2**40) | st.text(max_size=8)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=5), inner)
)


def read(path, base=BASE, **headers):
    return parse(Message("v02.post", headers, f"20260101000000 {base} {path}".encode()))


def test_every_post_that_sarracenia_wrote():
    rows = [json.loads(line) for line in need_shared("fixtures/posts.jsonl").open()]
    assert {row["case"] for row in rows} == set(FIXTURES)
    blocks = []
    for row in rows:
        post = parse(Message(row["topic"], row["headers"], row["body"].encode()))
        quoted, destination = FIXTURES[row["case"]]
        assert (post.url, post.path) == (BASE + quoted, destination or quoted)
        assert post.is_removal == row["case"].endswith("removal")
        if row["topic"].startswith("v02"):
            assert topic_for(post.relative_path) == row["topic"]
        if post.block:
            blocks.append((post.block.offset, post.size))
        elif post.size:
            hasher = hashlib.md5 if row["case"] == "plain_md5" else hashlib.sha512
            assert (post.size, post.sum.value) == (6, hasher(HELLO).hexdigest())
    assert blocks == [(0, 4096), (4096, 4096), (8192, 1808)]


def test_both_examples_in_the_spec():
    spec = need_shared("specs/sr-post-v02.txt").read_text().replace("<md5sum>", "0" * 32)
    examples = re.findall(r"Topic: (v02\S+)\n.*line[a-z ]*: (.*)\n *Headers: (.*)", spec)
    first, second = (
        parse(Message(topic, dict(h.split("=") for h in headers.split()), f"{line}\n".encode()))
        for topic, line, headers in examples
    )
    assert first.url == "sftp://afsiext@cmcdataserver/data/NRPDS/outputs/NRDPS_HiRes_000.gif"
    assert (first.path, first.size, first.block) == ("NRDPS/GIF/NRDPS_HiRes_000.gif", 457, None)
    assert second.url == "sftp://stanley@mysftpserver.com/data/shared/products/foo"
    assert (second.path, second.size) == ("data/shared/products/foo", 256)


def test_both_forms_of_rename():
    assert read("a/b.gif", rename="x/y/").path == "x/y/b.gif"
    assert read("a/b.gif", rename="x/mine.gif").path == "x/mine.gif"


def test_where_the_spec_and_sarracenia_differ_both_readings_are_kept():
    post = read("x/mine.gif", "http://h/data/b.gif", parts="1,5,1,0,0")
    assert post.url == "http://h/data/b.gif/x/mine.gif"
    assert (post.alternative.url, post.alternative.path) == ("http://h/data/b.gif", "x/mine.gif")
    post = read("caf%C3%A9")
    assert (post.path, post.alternative.path) == ("caf%C3%A9", "café")
    assert read("%2E%2E/up").alternative is None
    assert read("a", "http://h").url == "http://h/a"


@given(paths, st.sampled_from([BASE, "sftp://ana@h/data/"]), st.integers(1, 2**62))
@example("100%20/a#b c", BASE, 1)
def test_any_name_survives_a_post(path, base, time_ns):
    checksum = sums.Sum("d", "0" * 32)
    message = compose.compose(base, path, checksum, {"parts": "1,3,1,0,0"}, time_ns)
    assert len(message.body.split(b" ")) == 3 and b"\n" not in message.body
    assert len(message.topic.encode()) <= 255 and not {"#", "*"} & set(message.topic)
    post = parse(message)
    assert (post.path, unquote(post.url), post.time_ns) == (path, base + path, time_ns)
    assert re.fullmatch(r"[!-~]+", post.url) and not {"#", "?"} & set(post.url)
    again = parse(compose.repost(post, BASE, post.path, {}))
    assert (again.path, again.sum, again.size, again.time_ns) == (path, checksum, 3, time_ns)


def test_a_topic_is_cut_between_characters():
    assert topic_for("x" + "é" * 200 + "/f") == "v02.post.x" + "é" * 122


@given(st.integers(1, 50), st.integers(1, 400))
def test_blocks_tile_their_file(step, size):
    total, end = -(-size // step), 0
    for number in range(total):
        length = min(step, size - number * step)
        post = read("f", parts=compose.format_parts(length, Block(step, total, number)))
        assert (post.block.offset if post.block else 0) == end
        end += post.size
    assert end == size


@given(st.integers(0, 2**62))
def test_times_round_trip(time_ns):
    assert parse_stamp(format_stamp(time_ns)) == time_ns


def assert_safe_or_malformed(message):
    with contextlib.suppress(Malformed):
        first = parse(message)
        for post in filter(None, (first, first.alternative)):
            assert not {"", ".", ".."} & set(post.path.split("/")) and "\0" not in post.path
            assert re.fullmatch(r"[!-~]+", post.url)
            Policy().locate(post.url)


awkward = st.lists(
    st.sampled_from([*"/.%, \0\n[]@:1idRé", "..", "%2e", "%2F", "%ff", "http://", "h"])
).map("".join)
known = st.sampled_from(["sum", "parts", "rename", "retrievePath", "udig", "link", "oldname"])


@given(awkward, awkward, st.dictionaries(known, awkward | values | st.binary(max_size=4)))
@example("/[", "/", {})
def test_any_v02_post_is_safe_or_malformed(base, path, headers):
    for prefix in ("", "http://", BASE):
        body = f"20260101000000 {prefix}{base} {path}".encode()
        assert_safe_or_malformed(Message("t", headers, body))


@given(st.binary(max_size=60))
def test_any_bytes_are_safe_or_malformed(body):
    for prefix in (b"", b"{", b"20260101000000 http://h/ "):
        assert_safe_or_malformed(Message("t", {}, prefix + body))


inner_keys = st.sampled_from(
    ["method", "value", "number", "size", "manifest", "link", "rename", "encoding"]
)
v03_keys = st.sampled_from(
    ["relPath", "size", "identity", "blocks", "fileOp", "mtime", "rename", "content"]
)


@given(st.dictionaries(v03_keys, awkward | values | st.dictionaries(inner_keys, scalars)))
@example({"relPath": "\ud800"})
def test_any_v03_post_is_safe_or_malformed(keys):
    post = {"pubTime": "20260101T000000", "baseUrl": BASE, "relPath": "f"} | keys
    assert_safe_or_malformed(Message("t", {}, json.dumps(post).encode()))


@pytest.mark.parametrize(
    "headers",
    [
        {"parts": "i,10,3,0,3"},
        {"parts": "i,10,3,11,2"},
        {"parts": "i,0,3,0,1"},
        {"parts": "i,1,1000001,0,1"},
        {"parts": "1,-1,1,0,0"},
        {"parts": 7},
        {"sum": "d,xyz"},
        {"sum": "crc32,00"},
        {"sum": "n," + "0" * 32},
        {"udig": "sha:../../x"},
        {"rename": "../f"},
        {"rename": "x" * 256},
        {"rename": ".blobio-0/f"},
    ],
    ids=str,
)
def test_senseless_headers_are_malformed(headers):
    with pytest.raises(Malformed):
        read("f", **headers)


@given(
    st.dictionaries(st.text(max_size=20), values | st.binary(max_size=5), max_size=4), st.binary()
)
def test_a_stored_message_keeps_its_types(headers, body):
    message = Message("v02.post.é", headers, body)
    assert unpack(pack(message)) == message


def test_a_registered_sum_travels_as_a_label_and_is_read_in_both_forms():
    blobio.posts.register_sum("sha3-test", hashlib.sha3_256)
    assert str(sums.Sum("sha3-test", "ab")) == "a,sha3-test:ab"
    assert sums.parse("a,sha3-test:ab") == sums.parse("sha3-test,AB") == ("sha3-test", "ab")
    assert not sums.parse("a,other:ab").covers_content
    for name in ("d", "a,b", "sha3-test"):
        with pytest.raises(UsageError):
            blobio.posts.register_sum(name, hashlib.sha1)


@given(st.text(st.sampled_from("ab:/@#?%[] é"), max_size=8))
def test_no_password_is_ever_shown(tail):
    url = f"amqp://ana:secret{tail}@mq.example/"
    try:
        shown = str(Broker(url))
    except UsageError as error:
        shown = str(error)
    assert "secret" not in shown
    assert " " in tail or "secret" not in without_passwords(f"bad flag {url}")


def test_a_broker_url():
    broker = Broker("amqps://a%40b:p%2Fq@[::1]/v%2Fh")
    assert (broker.user, broker.password, broker.virtual_host) == ("a@b", "p/q", "v/h")
    assert (broker.host, broker.port) == ("::1", 5671)


def test_credentials_go_only_to_their_own_server(tmp_path):
    (tmp_path / "file").write_text("# mine\n\nftp://ana:p%40ss@Files.example/ passive\n")
    credentials = Credentials(str(tmp_path / "file"))
    assert credentials.login("ftp", "files.example", 21, "") == ("ana", "p@ss")
    assert credentials.login("ftp", "files.example", 2121, "ana") == ("ana", None)
    assert credentials.login("http", "files.example", 21, "ana") == ("ana", None)


@pytest.mark.parametrize(
    ("url", "is_allowed"),
    [
        ("http://A.files.example/x", True),
        ("sftp://ana@exact.example:22/x", True),
        ("http://[::1]:8/x", True),
        ("http://exact.example/x", False),
        ("http://a.files.example@other.example/x", False),
        ("http://other.example?.files.example/x", False),
        ("http://a.files.example.other.example/x", False),
        ("file:/etc/hostname", False),
        ("gopher://a.files.example/x", False),
    ],
)
def test_allowed_hosts(url, is_allowed):
    policy = Policy(allowed_hosts=["*.files.example", "exact.example:22", "[::1]"])
    with contextlib.nullcontext() if is_allowed else pytest.raises(Malformed):
        assert policy.locate(url)[1] == "/x"
