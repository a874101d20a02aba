"""`blobio subscribe --config`."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import cli
from support.post_peers import PASSWORD
from support.post_rig import ON_RABBIT, await_files, net_fixture, write_files  # noqa: F401

from blobio import UsageError
from blobio.cli.subscribe_rules import build_rules, steps_of
from blobio.posts.sr3_config import read_config

pytestmark = ON_RABBIT


def test_a_subscription_gives_the_files_that_it_gives_under_sr3(net):
    names = ["v/maps/a/x.gif", "v/maps/draft.gif", "v/text/b/y.txt", "v/text/z.bin", "w/other"]
    write_files(net.www, {name: name.encode() for name in names})
    lines = [
        "instances 1",
        "expire 1h30m",
        "reject .*draft",
        "strip 1",
        "directory ${TOP}/pictures",
        r"accept .*\.gif",
        "accept text/",  # which matches nothing, as it is not at the start of the URL
        "mirror off",
        "flatten -",
        "directory ${TOP}/flat",
        "accept .*txt",
        "flatten /",
        "reject .*other",
    ]
    sr3, theirs = net.sr3(), net.folder / "theirs"
    net.own(sr3.subscribe(theirs / "rest", f"declare env TOP={theirs}", *lines))
    text = sr3.config_path("subscribe").read_text().replace(str(theirs), str(net.mirror))
    (path := sr3.config_path("subscribe").with_name("ours.conf")).write_text(text + "vip 1\n")
    subscriber = net.subscribe("--config", path, connected=False)
    net.post()
    placed = {"pictures/maps/a/x.gif": 0, "flat/text-b-y.txt": 2, "rest/z.bin": 3}
    for folder in (theirs, net.mirror):
        await_files(folder, {path: names[at].encode() for path, at in placed.items()})
    line = text.count("\n") + 1
    assert subscriber.log().splitlines()[:-1] == [
        f"blobio: {path}, line {line}: cannot honour vip: blobio has no such option"
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_public_pumps_defaults_in_any_encoding(tmp_path, encoding):
    text = (
        "broker amqps://pump.example/\r\n\r\n# x\r\nTopic_Prefix v02.post\r\ninclude more.inc\r\n"
    )
    (tmp_path / "a.conf").write_text(text, encoding)
    (tmp_path / "more.inc").write_text(
        "subtopic *.maps.#\nexpire 10m\nbroker amqp://b.example\nsubtopic x"
    )
    config = read_config(str(tmp_path / "a.conf"))
    assert config.flags == ["--expire=600.000000", "--broker=amqps://anonymous@pump.example/"]
    assert config.bindings == {("xpublic", "v02.post.*.maps.#")}
    assert ["line 3: cannot honour broker" in line for line in config.unhonoured] == [True]


@pytest.mark.parametrize(("lines", "folder"), [("", "base"), ("directory {}/base/in", "base/in")])
def test_files_go_to_the_post_base_dir_unless_a_directory_is_named(tmp_path, lines, folder):
    (tmp_path / "a.conf").write_text(f"post_baseDir {tmp_path}/base\n{lines.format(tmp_path)}")
    rules = build_rules(steps_of(read_config(str(tmp_path / "a.conf")), []), None)
    assert rules.folders == [str(tmp_path / folder)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("directory ${UNSET_NAME}", "line 2: directory: ${UNSET_NAME} is not set"),
        ("accept (", "line 2: '(' is not a regular expression"),
        ("expire soon", "line 2: expire: 'soon' is not a duration"),
        ("subtopic", "line 2: subtopic: a value is needed"),
        ("include a.conf", "nested over"),
        (f"broker mqtt://a:{PASSWORD}@127.0.0.1", "a broker is amqp"),
    ],
)
def test_a_bad_file_is_one_line(tmp_path, text, complaint):
    (tmp_path / "a.conf").write_text(f"broker amqp://127.0.0.1:1\n{text}\n")
    (line,) = (
        cli("subscribe", "--config", tmp_path / "a.conf", status=2).stderr.decode().splitlines()
    )
    assert complaint in line and PASSWORD not in line


options = (
    "broker accept directory strip flatten expire instances subtopic declare queue post_broker"
)
words = st.sampled_from([*"/(1²m.\0", "${HOME}", "${1}", "${", "amqp://[", "env ", " "])
lines = st.tuples(st.sampled_from(options.split()), st.lists(words, max_size=4).map("".join))


@given(st.lists(lines.map(" ".join), max_size=5))
def test_any_file_is_read_or_refused(tmp_path, lines):
    (tmp_path / "a.conf").write_text("\n".join(lines))
    with contextlib.suppress(UsageError):
        rules = build_rules(steps_of(read_config(str(tmp_path / "a.conf")), []), None)
        assert all(f"{folder}/".startswith(rules.top) for folder in rules.folders)
