"""Rule words for all reads and all writes, and the warning of a way to write that is left open."""

import pytest

from biod.requests.access import Peer, is_allowed, loopholes
from biod.settings.rules import parse_rule
from biod.settings.words import GUARDED, is_write


def allowed(*texts):
    rules = list(map(parse_rule, texts))
    return {word for word in GUARDED if is_allowed(rules, word, Peer("", "10.0.0.1"))}


def test_every_word_is_a_read_or_a_write():
    reads, writes = allowed("allow READ from all"), allowed("allow write from all")
    assert reads >= {"get", "eat", "list", "metrics", "slot-read", "key-read"}
    assert writes >= {"put", "give", "take", "wrap", "roll", "flush", "slot-write", "key-write"}
    assert not reads & writes and reads | writes == allowed("allow all from all") == set(GUARDED)
    assert allowed("deny write from all") == reads
    assert not is_write("name-read") and is_write("name-write") and is_write("prune")


@pytest.mark.parametrize(
    ("texts", "is_open"),
    [
        ([], False),
        (["deny put, give, take from all"], True),
        (["deny put from 10.0.0.0/8", "allow all from all"], True),
        (["allow all from 10.0.0.0/9", "deny put from 10.0.0.0/8", "allow all from all"], True),
        (["deny put from 2001:db8::/32"], True),
        (["deny put from group:5", "allow all from user:7"], True),
        (["deny put from group:5", "allow all from ::1"], False),
        (["deny write from all"], False),
        (["deny take from all"], False),
        (["allow all from ::1", "allow get, eat from all"], False),
        (["allow slot-read, slot-write from all"], False),
    ],
)
def test_denying_put_alone_draws_a_warning(texts, is_open):
    found = loopholes(list(map(parse_rule, texts)))
    assert len(found) == is_open and all("slot-write" in text for text in found)
