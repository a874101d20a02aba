"""Every parser and format: round trips, and no crash on any input."""

import contextlib
import datetime
import hashlib
import io
import ipaddress
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import RECORD

from biod.requests.access import Peer, is_allowed
from biod.settings.rules import parse_rule
from blobio import errors, udig, units
from blobio.address import Address, parse_address
from blobio.blob import Blob, verified
from blobio.files import listing
from blobio.hashing import StreamHasher
from blobio.records import format as brr
from blobio.records.wraps import parse_set
from blobio.text import one_line
from blobio.wire import bodies, classic, framed

udigs = st.builds(udig.udig_of, st.sampled_from(sorted(udig.ALGORITHMS)), st.binary(max_size=4))
names = st.binary(min_size=1).filter(lambda name: b"\0" not in name).map(os.fsdecode)
sizes = st.integers(0, (1 << 63) - 1)


def lines_of(data):
    return list(listing.read_listing(io.BufferedReader(io.BytesIO(data)), "listing"))


def mutations(valid):
    return st.builds(
        lambda text, at, new: text[:at] + new + text[at + 1 :],
        valid,
        st.integers(0, 80),
        st.text(max_size=2),
    )


@given(udigs, st.sampled_from(["", " ", "\t", "\r\n"]))
def test_a_typed_udig_is_forgiven_case_and_spaces(name, space):
    assert udig.parse(space + name.upper() + space) == name
    assert not udig.is_valid(name.upper())


@given(mutations(udigs))
def test_udigs_follow_their_grammars(text):
    strict = r"(sha|btc20|bc160):[0-9a-f]{40}|(sha256|blake3):[0-9a-f]{64}"
    assert udig.is_valid(text) == bool(re.fullmatch(strict, text))
    assert udig.fits_grammar(text) == bool(re.fullmatch(r"[a-z][a-z0-9]{0,7}:[!-~]{32,128}", text))


@given(st.sampled_from([verb for verb in classic.VERBS if verb != "wrap"]), udigs)
def test_request_lines_round_trip(verb, name):
    line = classic.format_request(verb, name)
    assert classic.parse_request(line) == classic.parse_request(line[:-1] + b"\r\n") == (verb, name)


@given(st.lists(udigs), st.binary() | udigs.map(lambda udig: f"get 0 {udig}".encode()))
def test_a_run_of_gets_ends_where_anything_else_begins(names, rest):
    run = b"".join(framed.format_head("get", 0, name) for name in names)
    assert framed.parse_gets(run + rest) == (names, len(run))


@given(
    st.from_regex(r"[a-z]{1,9}", fullmatch=True), sizes | st.just(-1), st.lists(udigs, max_size=3)
)
def test_heads_round_trip(word, size, arguments):
    assert framed.parse_head(framed.format_head(word, size, " ".join(arguments))) == (
        word,
        size,
        arguments,
    )


@given(st.integers(1, 200), st.text())
def test_a_refusal_is_one_short_line(errno, sentence):
    line = framed.format_refusal(errors.refusal(errno, sentence * 50))
    assert re.fullmatch(rb"no \d+ [ -~]*\n", line) and len(line) <= framed.MAX_HEAD
    assert framed.parse_refusal(line).errno == errno


@given(st.dictionaries(udigs, sizes), st.lists(sizes | st.none()))
def test_bodies_round_trip(entries, answers):
    assert bodies.parse_udigs(bodies.format_udigs(entries)) == list(entries)
    assert bodies.parse_page(bodies.format_page(sorted(entries.items())), "") == sorted(
        entries.items()
    )
    assert bodies.parse_sizes(bodies.format_sizes(answers), len(answers)) == answers


@given(
    st.text()
    | st.text("0123456789.:[]- \nkmgsb²٣")
    | mutations(st.just("allow get from 10.0.0.0/8"))
)
def test_parsers_raise_only_our_errors(text):
    data = text.encode("utf-8", "replace")
    for parse, argument in [
        *(
            (each, text)
            for each in (
                udig.parse,
                parse_address,
                units.parse_size,
                units.parse_seconds,
                units.parse_count,
                parse_rule,
            )
        ),
        *(
            (each, data)
            for each in (
                classic.parse_request,
                framed.parse_head,
                framed.parse_piece,
                framed.parse_refusal,
                framed.parse_hello,
                bodies.parse_udigs,
                lines_of,
            )
        ),
    ]:
        with contextlib.suppress(errors.BlobioError):
            assert parse(argument) is not None


@given(
    st.integers(0, 4 * 10**18), st.sampled_from(classic.VERBS), udigs, sizes, st.integers(0, 10**18)
)
def test_records_fit_the_grammar_and_keep_their_values(start, verb, name, size, duration):
    line = brr.format_record(start, "tcp6~" + "f" * 128, verb, name, "ok,ok,ok", size, duration)[
        :-1
    ]
    match = RECORD.fullmatch(line)
    assert len(line) <= 371 and brr.is_record(line.encode())
    assert datetime.datetime.fromisoformat(match[1][:19] + "Z").timestamp() == start // 10**9
    assert (int(match[1][20:29]), int(match[6]), int(match[7].replace(".", ""))) == (
        start % 10**9,
        size,
        duration,
    )


@given(st.lists(udigs, min_size=1), st.integers(1, 200))
def test_a_set_parses_however_it_is_cut(members, step):
    data = bodies.format_udigs(members)
    assert (
        list(parse_set("set", (data[at : at + step] for at in range(0, len(data), step))))
        == members
    )


@given(
    st.lists(st.tuples(udigs, names), max_size=4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", " \n\n"]),
)
def test_a_listing_holds_any_name_however_it_is_saved(entries, encoding, ending):
    text = b"".join(listing.format_entry(*entry) for entry in entries).decode()
    assert len(text.splitlines()) == len(entries)
    assert lines_of(text.replace("\n", ending).encode(encoding)) == entries


@given(
    st.sampled_from(["biod", "bio4", "http", "https"]),
    st.ip_addresses().map(str),
    st.integers(0, 65535),
)
def test_addresses_round_trip(dialect, host, port):
    address = parse_address(str(Address(dialect, host, port)))
    assert (address.dialect, address.host, address.port) == (dialect, host, port)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (" BIO4:h:1?algo=sha&brr=ff", "bio4:h:1"),
        ("fs:/a?b", "fs:/a?b"),
        ("unix:a:1", "unix:a:1"),
        ("http://h/", "http://h:80"),
    ],
)
def test_address_spellings(typed, meant):
    assert str(parse_address(typed)) == meant


@given(st.integers(0, 1 << 20), st.integers(0, 4), st.sampled_from(["{}", "{}iB", " {}b"]))
def test_sizes(number, power, spelling):
    unit = spelling.format(" KMGT"[power]) if power else ""
    assert units.parse_size(f"{number}{unit}") == number * 1024**power
    assert units.parse_size("1.5k") == 1536


@given(st.ip_addresses(), st.integers(0, 32), st.integers(0, 1 << 32))
def test_subnet_rules_agree_with_ipaddress(address, prefix, flipped):
    network = ipaddress.ip_network((address, prefix), strict=False)
    client = type(address)(int(address) ^ (flipped << (address.max_prefixlen - 32) >> 1))
    rules = [parse_rule(f"Allow get, eat FROM {network}")]
    assert is_allowed(rules, "get", Peer("", str(client))) == (client in network)
    assert not is_allowed(rules, "put", Peer("", str(client)))


@given(st.text() | names)
def test_any_text_becomes_one_printable_line(text):
    assert one_line(text).isprintable()


@given(st.lists(st.binary(max_size=9)), st.integers(0, 30), st.integers(0, 30))
def test_ranges_and_the_withheld_end(chunks, offset, length):
    whole = b"".join(chunks)

    class Pieces(Blob):
        def chunks(self):
            return iter(chunks)

    assert b"".join(Pieces("", 0, None).range(offset, length)) == whole[offset : offset + length]
    passed = []
    with pytest.raises(errors.VerificationError):
        passed.extend(verified(udig.udig_of("sha", whole + b"x"), chunks))
    assert len(b"".join(passed)) < max(1, len(whole))


def test_hashing_on_a_thread_keeps_the_order():
    hasher, expected = StreamHasher("sha256"), hashlib.sha256()
    for size in [1 << 20, 5, 1 << 19] * 8:
        chunk = os.urandom(size)
        hasher.update(chunk)
        expected.update(chunk)
    assert hasher.udig() == "sha256:" + expected.hexdigest()
    hasher.close()
