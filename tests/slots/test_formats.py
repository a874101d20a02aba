"""Caps, hashes, trees, shares, grid files and wire bodies, with no server."""

import contextlib
import hashlib
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import need
from support.slot_grid import DATA_AT, tahoe_fixture

from blobio import ProtocolError, TooLarge, UsageError, slots
from blobio.slots import Cap, caps, hashes, layout, merkle, parity, placement, wire
from blobio.slots.errors import BadShare
from blobio.slots.members import read_members
from blobio.slots.storage.container import Container

FIXTURES = ["sdmf-empty", "sdmf-13", "sdmf-5k-seq3", "mdmf-empty", "mdmf-300k", "mdmf-2of4-edited"]
KEY, PRINT = "a" * 26, "a" * 52


def exactly(size):
    return st.binary(min_size=size, max_size=size)


def test_derivations_match_the_published_check_values():
    write_key = bytes(range(16))
    read_key = hashes.read_key(write_key)
    assert read_key.hex() == "cadaf6f34ba7ee41b9b4bf76a8f34793"
    assert hashes.storage_index(read_key).hex() == "05d82de538db1406e16fc5ff4d6690a3"
    assert hashes.data_key(bytes(16), read_key).hex() == "a9cd1dbefd46709ccff0fc8d1613c9c3"
    assert hashes.write_enabler(write_key, bytes(20)).hex().startswith("d384ba0ef64b421eee3ea0bf")
    assert hashes.filler_leaf(0).hex().startswith("e0024730188e2de564a697cc2987407b")


@pytest.mark.parametrize("name", FIXTURES)
def test_caps_and_shares_are_tahoes_byte_for_byte(name):
    folder, entry = tahoe_fixture(name)
    cap = Cap(entry["rw_cap"])
    assert (str(cap.read_only()), str(cap.verifier())) == (entry["ro_cap"], entry["verify_cap"])
    assert cap.storage_index == entry["storage_index"]
    for share in entry["shares"]:
        whole = (folder / share["path"]).read_bytes()
        with (folder / share["path"]).open("rb") as file:
            container = Container.load(file.fileno(), with_leases=True)
        assert container.head() + whole[DATA_AT : container.tail_at] + container.tail() == whole
        data = whole[DATA_AT : DATA_AT + container.size]
        front = layout.parse_front(data, len(data))
        assert front.is_regular and front.version.root.hex() == entry["root_hash_hex"]
        sealed_key = data[front.offsets.private_key : front.offsets.private_key_end]
        for offset, packed in layout.pack_front(front, sealed_key):
            assert data[offset : offset + len(packed)] == packed


@given(st.sampled_from(["sdmf", "mdmf"]), exactly(16), exactly(32))
def test_a_cap_survives_printing_and_weakens_one_way(format, key, fingerprint):
    cap = caps.make_cap(format, caps.WRITE, key, fingerprint)
    assert Cap(f" {cap}\r\n") == cap and len({cap, Cap(cap)}) == 1
    assert cap.read_only().verifier() == cap.verifier() == Cap(f"ro.{cap.verifier()}")
    assert wire.parse_index(cap.storage_index) == str(cap.verifier()).split(":")[2]
    assert caps.to_base32(key) not in repr(cap) + caps.without_caps(f"no file '{cap}'")
    with pytest.raises(UsageError, match="needs the slot's read-only cap"):
        cap.verifier().read_only()


def test_other_spellings_of_caps():
    assert str(Cap(f"URI:SSK-RW:{KEY}:{PRINT}")) == f"URI:SSK:{KEY}:{PRINT}"
    assert str(Cap(f"URI:SSK-Verify:{KEY}:{PRINT}")) == f"URI:SSK-Verifier:{KEY}:{PRINT}"
    assert str(Cap(f"URI:MDMF:{KEY}:{PRINT}:3:131073")) == f"URI:MDMF:{KEY}:{PRINT}"
    for bad in (
        f"URI:SSK:{KEY}:{PRINT}:3",
        f"ro.URI:SSK:{KEY}:{PRINT}",
        f"URI:SSK:{KEY.upper()}:{PRINT}",
        f"URI:SSK:{KEY[:-1]}b:{PRINT}",
        f"URI:SSK:{KEY}:{PRINT[:-1]}e",
        f"URI:DIR2:{KEY}:{PRINT}",
        b"URI",
    ):
        with pytest.raises(UsageError) as raised:
            Cap(bad)
        assert "aaaa" not in str(raised.value).lower()


@given(st.data(), st.integers(1, 70))
def test_any_run_of_leaves_climbs_to_the_root_of_the_whole_tree(data, count):
    leaves = [hashlib.sha256(b"%d" % at).digest() for at in range(count)]
    tree, width = merkle.whole_tree(leaves), merkle.width_for(count)
    first = data.draw(st.integers(0, count - 1))
    end = data.draw(st.integers(first + 1, count))
    known = {at: tree[merkle.node_number(width, at)] for at in merkle.flanks(width, first, end)}
    climber, runs = merkle.Climber(width, first, known), []
    for leaf in leaves[first:end]:
        climber.add(leaf)
        runs += climber.drain() if data.draw(st.booleans()) else []
    assert climber.root() == tree[0]
    for place, run in runs + climber.drain():
        assert b"".join(tree[merkle.node_number(width, place) :]).startswith(run)


@st.composite
def fronts(draw):
    format, n = draw(st.sampled_from(["sdmf", "mdmf"])), draw(st.integers(1, 255))
    shape = layout.Shape.usual(format, draw(st.integers(1, n)), n, draw(st.integers(0, 1 << 27)))
    tree = merkle.whole_tree([bytes([number]) * 32 for number in range(n)])
    salt = bytes(16 * (format == "sdmf"))
    version = layout.Version(draw(st.integers(1, 2**64 - 1)), tree[0], salt, shape)
    number, offsets = draw(st.integers(0, n - 1)), layout.offsets_for(shape, 294, 256, 1219)
    return number, layout.Front(
        version, offsets, b"p" * 294, b"s" * 256, layout.chain_for(tree, number)
    )


@given(fronts(), st.integers(0, 122), st.integers(1, 255), st.integers(0, 2500))
def test_a_front_round_trips_and_a_mangled_one_is_only_ever_a_bad_share(made, at, mask, cut):
    number, front = made
    packed = layout.pack_front(front, b"k" * 1219)[0][1]
    assert layout.parse_front(packed, front.offsets.end) == front
    assert front.leads_to_root(number, bytes([number]) * 32)
    assert not front.leads_to_root(number, b"\xff" * 32)
    mangled = packed[:at] + bytes([packed[at] ^ mask]) + packed[at + 1 :]
    with contextlib.suppress(BadShare):
        assert layout.parse_front(mangled, front.offsets.end) != front
    with contextlib.suppress(BadShare):
        assert layout.parse_front(packed[:cut], front.offsets.end) == front


@given(st.lists(st.sets(st.integers(0, 9)), min_size=1, max_size=13))
def test_shares_are_dealt_evenly_and_then_stay_put(holdings):
    dealt = placement.assign(dict(enumerate(holdings)), 10)
    loads = [len(numbers) for numbers in dealt.values()]
    assert sorted(number for numbers in dealt.values() for number in numbers) == list(range(10))
    assert max(loads) - min(loads) <= 1 and placement.spread(dealt) == min(10, len(holdings))
    assert placement.assign(dealt, 10) == dealt


def test_new_shares_go_round_the_servers():
    dealt = placement.assign({name: set() for name in "abc"}, 7)
    assert dealt == {"a": {0, 3, 6}, "b": {1, 4}, "c": {2, 5}}


@given(st.lists(st.tuples(st.integers(-(2**63) + 1, 2**63 - 1), st.integers(0, 2**63 - 1))))
def test_spans_round_trip(spans):
    assert wire.parse_spans(wire.format_spans(spans)) == spans


@given(st.dictionaries(st.integers(0, 255), st.none() | st.tuples(st.binary(), st.binary())))
def test_readings_round_trip(shares):
    sent = [(n, 7, b"n" * 20, [*p]) if p else (n, 0, b"", []) for n, p in sorted(shares.items())]
    body = b"".join(wire.format_readings(wire.Reading(*fields) for fields in sent))
    assert [(r.number, r.size, r.node_id, r.pieces) for r in wire.parse_readings(body, 2)] == sent


@given(st.lists(st.sampled_from([b"1", b"-", b" ", b"\n", b"damaged", b"ab" * 20, b"\xb2"])))
def test_nonsense_raises_only_our_errors(words):
    body = b"".join(words)
    with contextlib.suppress(ProtocolError):
        assert all(len(each.pieces) <= 1 for each in wire.parse_readings(body, 1))
    with contextlib.suppress(UsageError, TooLarge):
        assert all(length >= 0 for _, length in wire.parse_spans(body))


@given(st.lists(st.binary(max_size=300), max_size=6), st.integers(1, 400))
def test_steps_do_not_depend_on_how_the_body_is_cut(payloads, cut):
    body = b"".join(wire.step("write", len(payload)) + payload for payload in payloads)
    steps = wire.Steps(body[at : at + cut] for at in range(0, len(body), cut))
    assert [steps.read_exactly(int(w[1])) for w in iter(steps.next_words, None)] == payloads


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_grid_file_is_read_as_people_save_it(tmp_path_factory, encoding, ending):
    path = tmp_path_factory.mktemp("grid") / "grid"
    lines = ["# ours", "a:1", "", f" b:2\t{'AB' * 20} # pinned", "unix:/a b, a:1,"]
    path.write_bytes(ending.join(lines).encode(encoding))
    expected = {"a:1": b"", "b:2": b"\xab" * 20, "unix:/a b": b""}
    assert read_members(path) == read_members(str(path)) == expected


def test_bad_grids_are_named(tmp_path):
    (tmp_path / "grid").write_text("a:1\nb\n")
    for grid, complaint in [
        (tmp_path / "grid", "line 2: bad address"),
        ("localhost", "no such grid file"),
        ("", "from 1 to 256 servers"),
        (["fs:/tmp"], "slots need a biod"),
        (f"URI:SSK:{KEY}:{PRINT}", "made of addresses"),
    ]:
        with pytest.raises(UsageError, match=complaint):
            slots.connect(grid)


def test_the_server_side_loads_no_extra_and_nothing_heavy():
    script = "import sys, biod.slots.verbs; print(*sys.modules)"
    home = f"import sys; sys.path[:] = {sys.path!r}; "
    loaded = subprocess.check_output([sys.executable, "-S", "-c", home + script], text=True).split()
    assert "blobio.slots.storage.journal" in loaded
    assert not {"cryptography", "zfec", "re", "typing", "dataclasses"} & set(loaded)


def test_every_public_name_loads():
    assert [getattr(slots, name).__name__ for name in dir(slots)] == sorted(slots.__all__)


@given(
    st.integers(1, 12), st.integers(1, 243), st.integers(1, 5000), st.randoms(use_true_random=True)
)
def test_isal_makes_the_blocks_that_zfec_does(k, spare, size, dice):
    need(library := parity._load_isal(), "ISA-L, from pyeclib")
    segment, n = dice.randbytes(size), k + spare
    expected = list(map(bytes, parity.with_zfec(k, n)(segment)))
    assert list(map(bytes, parity._with_isal(library, k, n)(segment))) == expected


def test_an_encoder_that_disagrees_with_zfec_is_not_used(monkeypatch):
    monkeypatch.setattr(parity, "_with_isal", lambda *_: lambda segment: [segment] * 3)
    assert list(map(bytes, parity.fastest.__wrapped__(2, 3)(b"ab")))[:2] == [b"a", b"b"]
