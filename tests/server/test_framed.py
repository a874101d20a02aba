"""The framed protocol, spoken by hand from docs/framed-protocol.md."""

import contextlib
import os
import socket

import pytest
from support.framed import Session
from support.harness import MIB, blob_file, damage, peak_memory, sha, sha256, summary, wait_until
from support.packs import damage_stored


@pytest.fixture
def session(serve, model):
    server = serve(*model, "--max-blob-size", "20M")
    session = Session(server, "framed 7\r")
    session.server = server
    yield session
    session.close()


def test_pipelined_requests_are_answered_in_order_with_one_record_each(session):
    a, b, absent = b"first", os.urandom(2 * MIB), sha(b"absent")
    script = [
        (("put", sha(a)), a, (sha(a), b"")),
        (("put", "sha256"), b, (sha256(b), b"")),
        (("put", absent), a, 84),
        (("get", sha(a)), b"", (a,)),
        (("get", sha256(b), MIB - 2, 5), b"", (b[MIB - 2 : MIB + 3],)),
        (("get", absent), b"", 2),
        (("keep", sha(a)), b"", (b"",)),
        (("keep", absent), b"", 2),
        (("eat", sha256(b)), b"", (b"",)),
        (("has",), f"{sha(a)}\n{absent}\n".encode(), (b"5\n-\n",)),
        (("list", 1, sha256(b)), b"", (f"{sha(a)} 5\n".encode(),)),
        (("dance", "now"), b"a body to skip", 38),
        (("put", "md5"), a, 22),
        (("get", "sha:../x"), b"", 22),
        (("get", sha(a), "-1", 1), b"", 22),
        (("has",), b"x" * (2 * MIB + 1), 27),
        (("get", sha(a), 99, 1), b"", (b"",)),
    ]
    for words, body, _ in script:
        session.send(*words, body=body)
    assert [session.reply() for _ in script] == [expected for _, _, expected in script]
    assert summary(session.server.records()) == [
        ("put", sha(a), "ok", 5),
        ("put", sha256(b), "ok", len(b)),
        ("put", absent, "no", 5),
        ("get", sha(a), "ok", 5),
        ("get", sha256(b), "ok", 5),
        ("get", absent, "no", 0),
        ("eat", sha(a), "ok", 0),
        ("eat", absent, "no", 0),
        ("eat", sha256(b), "ok", 0),
        ("get", sha(a), "ok", 0),
    ]


@pytest.mark.parametrize("storage", [(), ("--pack",)], ids=["tree", "packs"])
def test_a_run_of_gets_is_answered_as_each_would_be_alone(serve, root, storage):
    server = serve(*storage, "--prefork", 1)
    blobs = [b"small", b"", b"text " * 999, os.urandom(2 * MIB), os.urandom(999)]
    udigs = [server.put(blob) for blob in blobs]
    damage_stored(root, udigs[4], blobs[4])
    script = [(f"get 0 {udig}", (blob,)) for udig, blob in zip(udigs[:4], blobs, strict=False)]
    script += [(f"get 0 {udigs[4]}", 74), (f"get 0 {udigs[4]}", 2), (f"get 0 {sha(b'no')}", 2)]
    script += [(f"get  0 {udigs[0]}\r", (b"small",)), (f"get 0 {udigs[0].upper()}", 22)]
    script += [(f"put 1 {sha(b'x')}\nxget 0 {sha(b'x')}", (sha(b"x"), b"")), ("", (b"x",))]
    script += script[:2] * 1500
    session = Session(server)
    session.sock.sendall("".join(f"{line}\n" for line, _ in script if line).encode())
    assert [session.reply() for _ in script] == [expected for _, expected in script]
    session.close()
    gets = [(record.udig, record.chat) for record in server.records() if record.verb == "get"]
    assert gets[:5] == [*((udig, "ok") for udig in udigs[:4]), (udigs[4], "no")]
    assert len(gets) == len(script) - 2


def test_a_run_of_gets_is_held_to_the_rules(serve):
    server = serve("--pack", "--rule", "deny get from all", "--rule", "allow all from all")
    session, udig = Session(server), server.put(b"x")
    session.sock.sendall(f"get 0 {udig}\n".encode() * 3)
    assert [session.reply() for _ in range(3)] == [13] * 3
    session.close()


def test_a_body_in_pieces_and_a_half_close(session):
    session.sock.sendall(b"put - sha\n2\nhe3\nllo0\nget 0 " + sha(b"hello").encode() + b"\n")
    session.sock.shutdown(socket.SHUT_WR)
    assert [session.reply(), session.reply()] == [(sha(b"hello"), b""), (b"hello",)]
    assert session.input.read() == b""


def test_a_whole_put_is_answered_while_the_next_is_still_coming(session):
    session.sock.sendall(b"put 1 sha\naput 9 sha\nhalf")
    assert session.reply() == (sha(b"a"), b"")
    session.close()
    assert summary(session.server.await_records(2))[1] == ("put", sha(b""), "no", 4)
    assert not session.server.has(sha(b"half"))


def test_take_and_give_wait_for_the_answer(session):
    udig = sha(b"x")
    assert session.ask("give", udig, body=b"x") == (udig, b"")
    assert session.ask("no") == (b"",)
    for answer in ("no", "ok"):
        assert session.ask("take", udig) == (b"x",)
        assert session.ask(answer) == (b"",)
    assert session.ask("take", udig) == 2
    assert [r.chat for r in session.server.records()] == ["ok,no", "ok,no", "ok,ok,ok", "no"]


def test_keep_shields_a_blob_from_a_take_as_a_put_would(session):
    udig = session.server.put(b"x")
    with session.server.begin_take(b"x") as take:
        assert session.ask("keep", udig) == (b"",)
        take.sendall(b"ok\n")
        assert take.recv(9) == b"no\n"
    assert session.server.has(udig)


def test_a_corrupt_blob_ends_in_a_refusal_and_the_session_goes_on(session):
    blob = os.urandom(3 * MIB)
    udig = session.server.put(blob)
    damage(blob_file(session.server.root, udig), len(blob) - 1)
    assert session.ask("get", udig) == 74
    assert len(session.partial) < len(blob)
    assert session.ask("get", udig) == 2


def test_too_large_is_refused_before_the_body(session):
    session.sock.sendall(b"put 1000000000000 sha\n")
    assert session.reply() == 27
    assert session.input.read() == b""


@pytest.mark.parametrize(
    "frame", [b"get\n", b"get x y\n", b"\n", b"a" * 5000, b"put - sha\nxyz\n"], ids=repr
)
def test_a_broken_frame_ends_the_session(session, frame):
    session.sock.sendall(b"put 1 sha\na" + frame)
    assert [session.reply(), session.reply()] == [(sha(b"a"), b""), 71]
    assert session.input.read() == b""


def test_an_unknown_version_is_refused(server):
    assert server.ask("framed 0").startswith(b"no 71 ")


def test_the_listing_pages_through_every_blob_once(session):
    with session.server.connect() as blobs:
        stored = blobs.put_many(b"%d" % n for n in range(700)) + [blobs.put(b"x", algorithm="sha")]
    seen, after = [], []
    while page := session.ask("list", 97, *after)[0].decode().split()[::2]:
        seen, after = seen + page, page[-1:]
    assert seen == sorted(stored)


def test_a_client_that_never_reads_costs_no_memory_and_is_dropped(serve):
    server = serve("--prefork", 1, "--net-timeout", 1)
    udig = server.put(os.urandom(MIB))
    session = Session(server)
    with pytest.raises(ConnectionError):
        for _ in range(10_000):
            session.sock.sendall(f"get 0 {udig}\n".encode() * 1000)
    with contextlib.suppress(OSError):
        session.close()
    assert peak_memory(server.helper("worker").pid) < 40 * MIB
    assert server.has(udig)


def test_a_reload_says_goodbye_and_loses_no_request(server):
    session = Session(server)
    assert session.ask("eat", sha(b"")) == (b"",)
    items = [b"%d" % n for n in range(6000)]

    def with_reloads():
        for index, item in enumerate(items):
            if index % 2500 == 2100:
                assert server.reload()
            yield item

    with server.connect() as blobs:
        assert blobs.put_many(with_reloads()) == list(map(sha256, items))
    assert session.input.read() == b"bye\n"
    assert sum(record.verb == "put" for record in server.records()) == len(items)
    session.close()
    wait_until(lambda: len(server.children("worker")) == 3)
