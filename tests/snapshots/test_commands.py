"""names, log, ls, diff, name, forget and prune, and the mistakes that people make with them."""

import json
import os
import time

import pytest
from support.harness import cli, sha256
from support.snapshot_folders import contents, make

import blobio
from blobio.snapshots import diff
from blobio.snapshots.versions import udig_for

DAY = 86400 * 10**9
NOON = 1_906_545_600 * 10**9  # of 2030-06-01, in UTC


@pytest.fixture
def say(root):
    def say(*arguments, status=0):
        done = cli(*arguments, f"--service=fs:{root}", status=status, env={"TZ": "UTC"})
        assert not status or done.stderr.count(b"\n") == 1
        return (done.stderr if status else done.stdout).decode()

    return say


def dated(client, name, times):
    """Give a name a version at each time. Return their udigs."""
    udigs = [client.put(b"%d" % when) for when in times]
    for number, (udig, when) in enumerate(zip(udigs, times, strict=True), 1):
        client._transport.catalog().set(name, udig, like=(number, when))
    return udigs


def test_save_change_save_log_restore_forget_prune(server, folder, out):
    first = server.cli("save", make(folder, {"a": b"old", "b": b"b"}), "--as", "work").stdout
    saved = json.loads(
        server.cli("save", make(folder, {"a": b"new"}), "--as=work", "--json").stdout
    )
    assert (saved["number"], saved["entries"], saved["size"]) == (2, 2, 4)
    log = server.cli("log", "work").stdout.splitlines()
    assert [line.split()[0] for line in log] == [b"@1", b"@2"] and log[0].endswith(first.strip())
    assert server.cli("diff", "work@1", "work").stdout == b"changed   a\n"
    server.cli("restore", "work@1", out)
    assert contents(out) == {"a": b"old", "b": b"b"}
    assert first.strip() in server.cli("forget", "work", "--keep-last", 1).stdout
    assert server.cli("prune").stdout.startswith(b"would remove 3 blobs")
    assert server.has(sha256(b"old"))
    assert json.loads(server.cli("prune", "--delete", "--json").stdout)["blobs"] == 3
    assert not server.has(sha256(b"old")) and server.has(sha256(b"b"))


def test_ls(client, say, folder):
    make(folder, {"d": {"e": {"f": b"12345"}}, "l": "d", "new\nline\x1b": b""})
    (folder / "d/e/f").chmod(0o640)
    os.utime(folder / "d/e/f", ns=(NOON, NOON))
    client.save(folder, "n")
    assert [line[44:] for line in say("ls", "n").splitlines()] == [
        "d/",
        "l -> d",
        r"new\x0aline\x1b",
    ]
    assert say("ls", "n", "/d/e/f") == "-rw-r-----        5 B  2030-06-01 12:00:00  d/e/f\n"
    listed = json.loads(say("ls", "n", "d", "-R", "--json"))
    assert [(each["path"], each["size"]) for each in listed] == [("d/e", 5), ("d/e/f", 5)]
    assert "not in the snapshot" in say("ls", "n", "l/e", status=1)


def test_diff(client, say, folder):
    make(folder, {"gone": {"f": b""}, "kind": b"", "l": "a", "mode": b"1", "same": {"f": b"2"}})
    client.save(folder, "n")
    (folder / "gone").rename(folder / "new")
    (folder / "kind").unlink(), (folder / "l").unlink(), (folder / "mode").chmod(0o600)
    client.save(make(folder, {"kind": {"f": b""}, "l": "b"}), "n")
    changes = [each[:2] for each in diff(client.snapshot("n@1"), client.snapshot("n"))]
    assert changes == [
        *[("gone", "removed"), ("gone/f", "removed"), ("kind", "changed"), ("kind/f", "added")],
        *[("l", "changed"), ("mode", "metadata"), ("new", "added"), ("new/f", "added")],
    ]
    assert [
        (each["path"], each["kind"]) for each in json.loads(say("diff", "n@1", "n", "--json"))
    ] == changes
    assert say("diff", "n", "n@2") == ""


def test_versions_by_number_and_date(client):
    udigs = dated(client, "me@host", [NOON, NOON + 30 * 10**9 + 5, NOON + DAY])
    wanted = {"": 2, "@1": 0, "@2030-06-01T12:00Z": 1, "@2030-06-01 12:00:29Z": 0, "@2040-01-01": 2}
    for suffix, index in (wanted | {"@2030-06-01T14:00:30+02:00": 1}).items():
        assert udig_for(client._transport, f"me@host{suffix}") == udigs[index]
    assert udig_for(client._transport, udigs[0][7:].upper()) == udigs[0]
    for typed, words in {
        "me@host@0": "no version 0",
        "me@host@4": "no version 4",
        "me@host@2030-05-01": "as old as",
        "me@host@2030-13-01": "not a date",
        "me@host@yesterday": "use a number, or a date",
        "me@hots@1": "did you mean me@host",
        "other": "blobio names",
        udigs[0][:-1]: "64 lower-case hex digits",
        udigs[0]: "not a snapshot",
    }.items():
        with pytest.raises(blobio.BlobioError, match=words):
            client.snapshot(typed)


def test_name_and_names(client, say):
    old, new = client.put_many([b"old", b"new"])
    assert say("name", "app/x", old, "--if", "") == "app/x@1\n"
    assert "left alone" in say("name", "app/x", new, "--if", new, status=1)
    assert say("name", "app/x", new[7:], "--if", old) == "app/x@2\n"
    assert say("name", "z", "app/x@1") == "z@1\n"
    assert "not stored" in say("name", "y", sha256(b"absent"), status=1)
    client.name("spaces/s/key", old)
    assert [line.split()[2:] for line in say("names").splitlines()] == [
        ["@2", "app/x"],
        ["@1", "z"],
    ]
    assert [each["udig"] for each in json.loads(say("names", "spaces/", "--json"))] == [old]
    assert [each["entries"] for each in json.loads(say("log", "z", "--json"))] == [None]


@pytest.mark.parametrize(
    "name", ["", "spaces/s/x", "n@3", "n@2030-06-01", sha256(b""), "n ", "a\n"]
)
def test_a_name_that_would_mislead_is_refused(name, client, folder):
    with pytest.raises(blobio.UsageError):
        client.save(make(folder, {}), name)
    assert list(client.listing()) == []  # which also shows that `connect` made the root


def test_forget(client, say):
    now = time.time_ns()
    dated(client, "photos", [now - days * DAY for days in (9, 8, 7, 6, 3, 2)])

    def left():
        return [version.number for version in client.history("photos")]

    assert "give no --keep" in say("forget", "photos", "--keep-last", 0, status=2)
    assert "did you mean photos?" in say("forget", "photo", status=1)
    assert "whole name" in say("forget", "photos@2", "--keep-last", 1, status=2)
    assert say("forget", "photos", "--dry-run").count("would forget") == 6
    say("forget", "photos@2")
    assert left() == [1, 3, 4, 5, 6]
    say("forget", "photos", "--keep-last", 4, "--keep-within", "4d")
    assert left() == [3, 4, 5, 6]
    say("forget", "photos", "--keep-last", 1, "--keep-within", "4d")
    assert left() == [5, 6]
    say("forget", "photos", "--keep-within", "0")
    assert left() == [6]
    say("forget", "photos")
    assert left() == []


def test_mistaken_arguments_make_nothing(client, say, folder, out):
    client.save(make(folder, {"f": b""}), "photos")
    assert "no folder" in say("save", out, "--as", "n", status=2)
    assert "not a folder" in say("save", folder / "f", "--as", "n", status=2)
    assert "--as" in say("save", folder, status=2)
    assert "did you mean photos?" in say("restore", "fotos", out, status=1)
    assert "not a folder" in say("restore", "photos", folder / "f", status=2)
    assert not out.exists() and len(list(client.names())) == 1


def test_the_api_takes_bare_digests(client):
    udig, absent = client.put(b"x", algorithm="blake3"), "0" * 64
    digest = udig.partition(":")[2]
    assert list(client.get_many([udig, digest, udig])) == [b"x"] * 3
    assert client.sizes([absent, digest, udig]) == [None, 1, 1]
    assert client.eat(digest) and not client.eat(absent)
    assert client.name("n", digest).udig == udig
