"""Names, pins and pruning, through each kind of service."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.framed import Session
from support.harness import MIB, blob_file, cli, live_records, sha256, wait_until
from support.packs import damage_stored, packed_bytes

import blobio
from blobio.blob import Blob
from blobio.client import new_dialer
from blobio.nodes import MAGIC, format_node, parse_node
from blobio.root import Root
from blobio.store.names.pins import PinReader
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.transport import open_transport
from blobio.wire.names import answer

PIN = "0" * 32


@pytest.fixture(params=["pool", "fork", "fs"])
def address(request, serve, root):
    if request.param == "fs":
        return f"fs:{Root(str(root)).path}"
    return serve(*["--prefork", 3] * (request.param == "pool")).address


@pytest.fixture
def client(address):
    with blobio.connect(address) as client:
        yield client


@pytest.fixture
def transport(address):
    with open_transport(new_dialer(address, 30)) as transport:
        yield transport


def stash(transport, *blobs, tenure=COLLECTABLE, pin=None):
    udigs = [sha256(blob) for blob in blobs]
    transport.hold(pin or PIN, udigs, tenure)
    sent = (Blob(udig, len(blob), blob) for udig, blob in zip(udigs, blobs, strict=True))
    assert list(transport.stash_many(sent, tenure)) == udigs
    if not pin:
        transport.release(PIN)
    return udigs


def node(blobs=(), nodes=()):
    links = [(sha256(blob), False) for blob in blobs] + [(sha256(each), True) for each in nodes]
    return format_node(links, b"payload")


def test_a_name_has_a_history_and_compare_and_swap(client, root):
    one, two = client.put(b"1"), client.put(b"22")
    assert client.lookup("n") is None and list(client.names()) == [] and client.forget("n") == 0
    assert (root / "data/format").read_text() == "1\n"
    first = client.name("n", one, expected="")
    assert (root / "data/format").read_text() == "2\n"
    for wrong in ("", two):
        with pytest.raises(blobio.Conflict, match=one):
            client.name("n", two, expected=wrong)
    second = client.name("n", two, expected=one)
    assert (first[:4], second[:4]) == (("n", 1, one, 1), ("n", 2, two, 2))
    assert list(client.history("n")) == [first, second] and first.time_ns <= second.time_ns
    assert client.forget("n", [2, 9]) == 1 and client.lookup("n") == first
    assert client.forget("n") == 1 and client.lookup("n") is None


def test_names_are_listed_by_prefix_in_pages(client):
    udig = client.put(b"")
    names = [f"a/{n:03}" for n in range(520)] + [
        "a",
        "a b",
        "a0",
        "b/%_'\"",
        "\u00e9",
        "\U0001f600",
    ]
    for name in [*names, "a/000"]:
        client.name(name, udig)
    assert [each.name for each in client.names()] == sorted(names, key=str.encode)
    assert [each.number for each in client.names("a/")] == [2] + [1] * 519
    assert [each.name for each in client.names("b/%")] == ["b/%_'\""]
    for bad in ("", "a\nb", "x" * 1001, "\udc80"):
        with pytest.raises(blobio.BlobioError, match="is not a name"):
            client.name(bad, udig)


def test_racing_swaps_lose_no_increment(client):
    client.name("n", client.put(b"0"))

    def increment(_):
        while True:
            seen = client.lookup("n").udig
            try:
                return client.name(
                    "n", client.put(b"%d" % (int(client.get(seen)) + 1)), expected=seen
                )
            except blobio.Conflict:
                pass

    with ThreadPoolExecutor(4) as pool:
        assert sorted(version.number for version in pool.map(increment, range(24))) == [
            *range(2, 26)
        ]
    assert client.get(client.lookup("n").udig) == b"24"


def test_no_name_dangles_and_nothing_named_is_taken(client, transport, tmp_path):
    inner = node([b"deep"])
    top = node([b"leaf"], [inner])
    stash(transport, top, inner, b"leaf")
    with pytest.raises(blobio.NotFound, match=sha256(b"deep")):
        client.name("n", sha256(top))
    assert client.lookup("n") is None
    deep = client.put(b"deep")
    client.name("n", sha256(top))
    client.name("m", sha256(inner))
    for name in ("n", "m"):
        with pytest.raises(blobio.Refused, match="a name reaches it"):
            client.take(deep, tmp_path / "out")
        assert not (tmp_path / "out").exists()
        client.forget(name)
    client.take(deep, tmp_path / "out")
    assert client.sizes([deep]) == [None]


def test_a_name_set_during_a_take_stops_it(client, transport):
    udig = client.put(b"x")
    with pytest.raises(blobio.Refused, match="a name reaches it"):
        transport.take(udig, lambda blob: (blob.read(), client.name("n", udig)))
    assert client.get(udig) == b"x"


@pytest.mark.parametrize("size", [3000, MIB + 1])
def test_prune_removes_only_what_was_stored_for_forgotten_names(client, transport, root, size):
    named, forgotten, put, kept, owned = (os.urandom(size) for _ in range(5))
    client.put(owned)
    udigs = stash(transport, named, forgotten, put, kept, owned)
    client.name("named", udigs[0])
    client.name("forgotten", udigs[1])
    client.put(put)
    assert transport.keep_many([udigs[3]]) == [True]
    assert transport.tenures(udigs) == [COLLECTABLE] * 2 + [OWNED] * 3
    assert all(blob_file(root, udig).exists() for udig in udigs[2:])
    assert client.prune() == (0, 0)
    client.forget("forgotten")
    assert client.prune() == client.prune(delete=True) == (1, size)
    assert client.sizes(udigs) == [size, None, size, size, size]
    assert [(r.udig, r.size) for r in live_records(root) if r.verb == "take"] == [(udigs[1], size)]
    assert packed_bytes(root) < 2 * size


def test_a_pin_lasts_while_it_is_held_and_then_for_the_grace_time(client, address):
    with open_transport(new_dialer(address, 30)) as saver:
        (present,) = stash(saver, b"told that it is present")
        assert saver.hold("1" * 32, [present, sha256(b"new")]) == [True, False]
        stash(saver, b"new", pin="1" * 32)
        assert client.prune(delete=True, grace=0) == (0, 0)
    assert client.prune(delete=True) == (0, 0)
    assert wait_until(lambda: client.prune(delete=True, grace=0)[0]) == 2


@pytest.mark.parametrize("victim", ["node", "leaf"])
def test_damage_stops_pruning_and_naming_until_it_is_healed(client, transport, root, victim):
    leaf = os.urandom(100)
    inner = node([leaf])
    top = node([], [inner])
    stash(transport, top, inner, leaf, b"garbage")
    client.name("n", sha256(top))
    blob = inner if victim == "node" else leaf
    damage_stored(root, sha256(blob), blob)
    assert not client.eat(sha256(blob))
    with pytest.raises(blobio.Corrupt, match="nothing was pruned"):
        client.prune(delete=True)
    with pytest.raises(blobio.NotFound):
        client.name("m", sha256(top))
    assert client.get(sha256(b"garbage")) == b"garbage"
    client.forget("n")
    assert client.prune(delete=True)[0] == 3
    assert list(client.listing()) == []


def test_a_lost_catalog_is_not_taken_for_an_empty_one(root):
    with open_transport(new_dialer(f"fs:{root}", 30)) as transport:
        (udig,) = stash(transport, b"x")
        transport.catalog().set("n", udig)
    (root / "data/names").rename(root / "elsewhere")
    with blobio.connect(f"fs:{root}") as client, pytest.raises(blobio.Corrupt, match="missing"):
        client.prune(delete=True)


@pytest.mark.parametrize("size", [10, MIB + 1])
def test_a_private_blob_is_known_only_to_spaces(client, transport, size):
    blob = (node([b"absent"]) + bytes(size))[: max(size, 200)]
    (udig,) = stash(transport, blob, tenure=PRIVATE)
    assert transport.keep_many([udig]) == transport.hold(PIN, [udig]) == [False]
    with pytest.raises(blobio.NotFound):
        client.name("public", udig)
    for _ in range(2):
        client.name("spaces/team/key", udig)
    assert [version.number for version in client.history("spaces/team/key")] == [2]
    assert transport.tenures([udig]) == [PRIVATE]
    stash(transport, blob)
    stash(transport, blob, tenure=PRIVATE)
    assert transport.tenures([udig]) == [COLLECTABLE]


def test_a_space_has_a_quota_and_knows_its_least_used(root):
    opened = Root(str(root))
    store, catalog = opened.store, opened.store.catalog()
    udigs = [store.put("sha256", [bytes([n]) * 10], PRIVATE) for n in range(4)]
    for number, udig in enumerate(udigs[:3]):
        catalog.set(f"spaces/s/{number}", udig, quota=30)
    with pytest.raises(blobio.NoSpace, match="quota"):
        catalog.set("spaces/s/3", udigs[3], quota=30)
    catalog.set("spaces/s/1", udigs[3], quota=30)
    catalog.set("spaces/s/kept/lock", store.put("sha256", [b""]))
    catalog.touch(["spaces/s/0"])
    assert [each.name[-1] for each in catalog.least_used("s", 9)] == ["2", "1", "0"]
    assert (catalog.usage("s"), catalog.usage("t")) == ((4, 30), (0, 0))
    gone = catalog.remove(["spaces/s/2", "spaces/s/absent"])
    opened.collect([(each.udig, each.size) for each in gone] + [(udigs[0], 10)], "test~1")
    assert store.sizes(udigs) == [10, 10, None, 10] and catalog.usage("s") == (3, 20)


def test_retain_and_the_rules(serve, root):
    server = serve("--retain", "--rule", "deny name-write from all")
    with server.connect() as client:
        assert client.lookup("n") is None
        with pytest.raises(blobio.Denied):
            client.name("n", client.put(b"x"))
        with pytest.raises(blobio.Refused, match="retains"):
            client.prune(delete=True)
    with serve("--rule", "deny take, name-read from all", root=root / "2").connect() as client:
        for denied in (lambda: client.prune(delete=True), lambda: client.lookup("n")):
            with pytest.raises(blobio.Denied):
                denied()


def test_the_arborist_prunes(serve):
    server = serve("--prune-every", 0.1)
    with open_transport(new_dialer(server.address, 30)) as transport:
        udigs = stash(transport, b"x", b"y", pin=PIN)
        transport.catalog().set("y", udigs[1])
        transport.release(PIN)
        wait_until(lambda: transport.sizes(udigs) == [None, 1], "the prune")
    server.await_log("pruned 1 blob")
    assert server.records()[-1][2:6] == ("take", udigs[0], "ok,ok,ok", 1)


def test_gc_spares_what_is_named_and_what_is_collectable(root, tmp_path):
    with open_transport(new_dialer(f"fs:{root}", 30)) as transport:
        listed, named, doomed = (transport.put(Blob(sha256(b), 1, b)) for b in (b"1", b"2", b"3"))
        transport.catalog().set("n", stash(transport, node([b"2"]), b"unnamed")[0])
        (tmp_path / "keep").write_text(listed)
        gc = cli("gc", "--root", root, "--keep", tmp_path / "keep", "--delete")
        assert gc.stdout.decode() == f"{doomed}  1\n"
        assert len(list(transport.listing())) == 4 and transport.sizes([named]) == [1]


def test_the_verbs_by_hand(server):
    session, udig = Session(server), sha256(b"x")
    assert session.ask("hold", PIN, "collectable", body=udig.encode()) == (b"",)
    assert session.ask("stash", udig, "collectable", body=b"x") == (udig, b"")
    assert session.ask("tenure", body=f"{udig} {sha256(b'y')}".encode()) == (b"1\n-\n",)
    body = b'{"name": "n", "udig": "%s", "if": ""}' % udig.encode()
    assert b'"number": 1' in session.ask("name-set", body=body)[0]
    assert session.ask("name-set", body=body) == 17
    assert session.ask("release", PIN) == (b"",)
    assert session.ask("name-forget", body=b'{"name": "n"}') == (b'{"forgotten": 1}',)
    assert session.ask("prune", "delete", 0) == (b"1 1",)
    for words in (["hold", "../x", "private"], ["stash", udig, "owned"], ["prune"], ["name-log"]):
        assert session.ask(*words) == 22


udigs = st.binary(max_size=3).map(sha256)


@given(st.lists(st.tuples(udigs, st.booleans())), st.binary())
def test_a_node_reads_back(links, payload):
    assert parse_node("u", format_node(links, payload)) == (links, payload)


@given(
    st.lists(st.sampled_from([b"\n", b"n ", b"b ", sha256(b"").encode(), b"\xff"])).map(b"".join)
)
def test_anything_else_is_no_node(rest):
    try:
        assert format_node(*parse_node("u", MAGIC + rest)) == MAGIC + rest
    except blobio.UsageError as error:
        assert "not a part of a snapshot" in str(error)


def test_no_request_crashes_the_catalog(root):
    store = Root(str(root), sync=False).store
    store.catalog().set("n", store.put("sha256", [b""]))
    scalars = st.sampled_from(
        [None, True, -1, 1, 1 << 70, 1.5, "", "n", "\ud800", "\0", sha256(b"")]
    )
    keys = st.sampled_from(
        ["name", "names", "udig", "if", "prefix", "after", "limit", "number", "numbers", "time_ns"]
    )

    @given(
        st.sampled_from(["name-get", "name-log", "name-list", "name-set", "name-forget"]),
        st.dictionaries(keys, scalars | st.lists(scalars, max_size=2), min_size=1),
    )
    def ask(verb, fields):
        try:
            assert json.loads(answer(store.catalog(), verb, json.dumps(fields).encode()))
        except (blobio.UsageError, blobio.Refused) as error:
            assert str(error)

    ask()


def test_a_prune_tells_a_pin_from_an_earlier_one_of_its_name(root):
    store, garbage = Root(str(root)).local, {sha256(b"x")}
    reader = PinReader(store.data, 0, garbage)
    for blob in (b"earlier", b"x"):
        with store.pin(PIN) as pin:
            pin.add([sha256(blob)])
            reader.subtract()
            pin.release()
    assert garbage == set()
