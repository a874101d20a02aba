"""blobio brr and blobio prove."""

import csv
import glob
import html.parser
import io
import json
import os
import re
import tarfile
import tempfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import MIB, blob_file, cli, damage, need, need_shared, run, sha, sha256
from support.old_server import ScriptedServer

from blobio.proofs import challenges
from blobio.records import export, totals
from blobio.records.reader import BadRecord, read_records

UDIG = sha(b"x")
HOSTILE = 'x~a;=1+1,@b"\\<img/src=x>'


def line(
    start="2026-12-20T06:00:00",
    zone="+00:00",
    flow="tcp4~10.0.0.1:40000;10.0.0.9:1797",
    verb="get",
    chat="ok",
    size=1,
    seconds=0.001,
):
    return f"{start}.000000000{zone}\t{flow}\t{verb}\t{UDIG}\t{chat}\t{size}\t{seconds:.9f}\n"


SAMPLE = [
    line(verb="put", size=4 * MIB, seconds=2),
    line(verb="put", chat="ok,no", size=7),
    line(verb="give", chat="ok,ok,ok", size=10, flow="tcp4~10.0.0.9:1797;10.0.0.2:50000"),
    line(
        start="2026-12-20T23:30:00",
        zone="-01:00",
        size=2 * MIB,
        seconds=1,
        flow="tcp6~[::2]:40000;[::9]:1797",
    ),
    line(start="2026-12-21T00:00:00", verb="eat", size=0, flow="unix~pid=9;uid=7;gid=7"),
    line(start="2026-12-21T00:00:01", verb="take_blob", chat="no", size=0),
    line(start="2026-12-22T00:00:00", verb="take", chat="ok,ok,ok", size=10, flow=HOSTILE),
]


@pytest.fixture
def log(tmp_path):
    (tmp_path / "sample.brr").write_text("".join(SAMPLE))
    return tmp_path / "sample.brr"


def parsed(data):
    return [
        record
        for batch in read_records(io.BufferedReader(io.BytesIO(data)), "log")
        for record in batch
    ]


def report(*arguments):
    return json.loads(cli("brr", "report", "--json", *arguments).stdout)


@pytest.mark.parametrize(
    ("bad", "complaint"),
    [
        (line()[:60] + "\n", "expected 7 fields"),
        (line(verb="GET"), "bad verb 'GET'"),
        (line(chat="ok,ok,ok,ok"), "bad chat_history"),
        (line(start="2026-02-30T00:00:00"), "not in the calendar"),
        (line(size=1 << 63), "not below 2^63"),
        (line(size="٣"), "bad blob_size"),
        ("x" * MIB + "\n", "longer than 371"),
    ],
    ids=range(7),
)
def test_check_names_the_first_bad_line(tmp_path, log, bad, complaint):
    (tmp_path / "bad").write_text(line() * 5000 + bad + "worse\n")
    done = cli("brr", "check", tmp_path / "bad", log, status=1)
    assert "bad, line 5001: " in done.stderr.decode() and complaint in done.stderr.decode()
    assert done.stdout.endswith(b"sample.brr: 7 valid records\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_log_as_an_editor_saves_it(encoding):
    text = "".join(SAMPLE) * 400
    assert parsed(text.replace("\n", "\r\n\r\n").rstrip().encode(encoding)) == parsed(text.encode())


@given(st.integers(0, 140), st.binary(max_size=3))
def test_a_changed_record_is_read_as_it_stands_or_refused(at, junk):
    data = line().encode()
    data = data[: at + 2] + junk + data[at + 3 :]
    try:
        assert ["\t".join(record) for record in parsed(data)] == [
            text for text in data.decode().splitlines() if text.strip()
        ]
    except BadRecord as error:
        assert re.match(r"log, line [123]: ", str(error))


def test_report_sums(log):
    by_day = report(log)
    assert {day: row["requests"] for day, row in by_day["groups"].items()} == {
        "2026-12-20": 3,
        "2026-12-21": 3,
        "2026-12-22": 1,
    }
    assert by_day["total"] == {
        "requests": 7,
        "refusals": 2,
        "eats": 1,
        "blobs_stored": 2,
        "bytes_stored": 4 * MIB + 10,
        "blobs_taken": 1,
        "bytes_in": 4 * MIB + 17,
        "bytes_out": 2 * MIB + 10,
        "bytes_per_second": 2 * MIB,
        "p50_seconds": pytest.approx(0.001, 0.016),
        "p90_seconds": pytest.approx(2, 0.016),
        "p99_seconds": pytest.approx(2, 0.016),
    }
    assert list(report(log, "--by", "client")["groups"]) == [
        "10.0.0.1",
        "10.0.0.2",
        "::2",
        "uid=7",
        HOSTILE,
    ]
    assert report(log, "--by", "verb")["groups"]["take"]["requests"] == 2
    assert report(log, "--rate-above", "4M")["total"]["bytes_per_second"] is None
    assert list(report(log, "--since", "2026-12-21", "--until", "2026-12-21")["groups"]) == [
        "2026-12-21"
    ]
    assert (
        report(log, "--since", "2026-12-21T01:00:01+01:00", "--until", "2026-12-21T00:30")["total"][
            "requests"
        ]
        == 1
    )
    assert re.search(rb"\ntotal +7 +2 +1 +2 +4.0 MiB +1 ", cli("brr", "report", log).stdout)
    assert report("/dev/null")["total"]["p50_seconds"] is None


@given(st.lists(st.integers(0, 10**15), min_size=1, max_size=200))
def test_percentiles_are_within_their_stated_error(microseconds):
    batch = [
        ("", "", "get", "", "ok", "0", f"{us // 10**6}.{us % 10**6:06}000") for us in microseconds
    ]
    row = totals.sum_up([batch], "verb", 0)["get"].row()
    for rank in totals.PERCENTILES:
        exact = sorted(microseconds)[-(-len(microseconds) * rank // 100) - 1]
        assert row[f"p{rank}_seconds"] * 1e6 == pytest.approx(exact, rel=0.016)


def test_clients_past_the_limit_are_summed_together():
    batch = [("", f"x~{number}", "get", "", "ok", "1", "0.000000001") for number in range(10_050)]
    groups = totals.sum_up([batch], "client", 0)
    assert len(groups) == 10_001 and groups[totals.OVERFLOW].bytes_out == 50


def test_the_page_stands_alone_and_a_clients_name_stays_text(log):
    tags, texts = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(cli("brr", "report", log, "--html", "--by", "client").stdout.decode())
    assert texts.count(HOSTILE) == 5
    assert not [
        tag
        for tag, attributes in tags
        if tag in ("script", "img", "link") or {"src", "href"} & set(attributes)
    ]
    assert sum(attributes.get("class") == "bar" for _, attributes in tags) == 4 * 5 * 2


@given(st.from_regex(r'x~[=+@;,"\\a-]{1,9}', fullmatch=True))
def test_exports_keep_values_and_make_no_formula(flow):
    records = parsed(line(flow=flow).encode())
    assert json.loads("".join(export.as_jsonl([records])))["netflow"] == flow
    text = "".join(export.as_csv([records]))
    assert next(csv.DictReader(io.StringIO(text)))["netflow"].replace("'", "") == flow
    for separator in ",;":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell[:1] in ("=", "+", "-", "@")]


def test_postgresql_copies_both_exports(log):
    found = glob.glob("/usr/lib/postgresql/*/bin/initdb")
    need(found, "PostgreSQL")
    as_user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] * (os.geteuid() == 0)
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        for name in export.FORMATS:
            with open(f"{folder}/{name}", "wb") as file:
                cli("brr", "export", log, "--format", name, stdout=file)
                os.fchmod(file.fileno(), 0o644)
        run(*as_user, found[0], "--no-sync", "--no-locale", f"{folder}/db", cwd=folder)
        script = (
            "CREATE TABLE brr (start_time timestamptz, netflow text, verb text, udig text, "
            "chat_history text, blob_size bigint, wall_duration numeric)\n"
            f"COPY brr FROM '{folder}/csv' (FORMAT csv, HEADER)\n"
            "CREATE TABLE lines (record jsonb)\n"
            f"COPY lines FROM '{folder}/jsonl' (FORMAT csv, QUOTE e'\\x01', DELIMITER e'\\x02')\n"
            "SELECT sum(blob_size), max(start_time AT TIME ZONE 'UTC'), "
            "(SELECT sum((record->'blob_size')::bigint) FROM lines) FROM brr\n"
        )
        done = run(
            *as_user,
            found[0].replace("initdb", "postgres"),
            "--single",
            "-D",
            f"{folder}/db",
            "postgres",
            input=script.encode(),
            cwd=folder,
        )
    assert re.findall(r'= "(.*)"', done.stdout.decode()) == [
        str(6 * MIB + 27),
        "2026-12-22 00:00:00",
        str(6 * MIB + 27),
    ]


@pytest.fixture
def chain(server):
    """Four wraps, of which the second was rolled. Returns their sets and newest logs."""
    wraps = []
    for number in range(4):
        server.put(b"%d" % number)
        name, logs = server.wrap()
        wraps.append((name, logs[0]))
        if number == 1:
            server.ask(f"roll {name}")
    return wraps


def test_a_chain_is_whole_through_rolled_logs(server, chain):
    assert (
        server.cli("brr", "check", "--chain", chain[-1][0]).stdout
        == b"the chain is whole: 4 logs, 11 records\n"
    )
    assert (
        report("--chain", chain[-1][0], "--service", f"fs:{server.root}")["total"]["blobs_stored"]
        == 4
    )


@pytest.mark.parametrize("which", [0, 1], ids=["set", "log"])
@pytest.mark.parametrize("harm", [damage, os.unlink])
def test_a_chain_says_where_it_breaks(server, chain, which, harm):
    harm(blob_file(server.root, chain[1][which]))
    verdict = server.cli("brr", "check", "--chain", chain[-1][0], status=1).stdout.decode()
    assert (
        verdict.startswith(f"broken at {('set', 'log')[which]} {chain[1][which]}")
        and "chain is broken" in verdict
    )
    assert server.cli("brr", "report", "--chain", chain[-1][0], status=1).stdout == b""


def test_a_log_that_lost_its_first_record_breaks_the_chain(server, chain):
    server.stop()
    (server.root / "spool/biod.brr").write_text(line())
    server.start()
    name, logs = server.wrap()
    assert (
        f"log {logs[0]} does not begin".encode()
        in server.cli("brr", "check", "--chain", name, status=1).stdout
    )


@pytest.mark.parametrize("peer", ["biod", "bio4d"])
def test_the_c_servers_logs_and_chains(root, peer):
    with tarfile.open(need_shared(f"fixtures/root-{peer}.tar.gz")) as archive:
        archive.extraction_filter = lambda member, _: member
        archive.extractall(root)
    assert cli("brr", "check", *root.glob("spool/**/*.brr")).stdout.count(b"valid record") == 4
    name = cli("wrap", "--service", f"fs:{root}").stdout.decode()
    assert (
        b"whole: 4 logs" in cli("brr", "check", "--chain", name, "--service", f"fs:{root}").stdout
    )
    assert list(report("--chain", name, "--service", f"fs:{root}", "--by", "client")["groups"]) == [
        "127.0.0.1"
    ]


@pytest.fixture
def files(server, tmp_path):
    (tmp_path / "files").mkdir()
    for name, data in {"a": b"a", "empty": b"", "large": bytes(2 * MIB)}.items():
        (tmp_path / "files" / name).write_bytes(data)
    server.cli("put", tmp_path / "files")
    return tmp_path / "files"


@pytest.mark.parametrize("harm", [damage, os.unlink])
def test_a_server_with_one_altered_or_missing_blob_fails_the_proof(server, files, harm):
    assert server.cli("prove", files).stdout == b"proved: the service holds 3 blobs\n"
    cli("prove", files, "--service", f"fs:{server.root}")
    harm(blob_file(server.root, sha256(bytes(2 * MIB))))
    assert server.cli("prove", files, status=1).stdout.startswith(
        f"not proved: {sha256(bytes(2 * MIB))}".encode()
    )


def test_a_server_that_just_says_ok_fails_the_proof(files):
    with ScriptedServer(b"ok 64\n" + b"0" * 64) as liar:
        assert b"digest is wrong" in cli("prove", files, "--service", liar.address, status=1).stdout


def test_the_proof_is_the_documented_digest(server):
    body = f"{server.put(b'one')}\n{server.put(b'two')}\n"
    with server.begin(f"framed 1\nprove {len(body)} {'ab' * 16}\n{body}"[:-1]) as sock:
        assert sock.makefile("rb").read(82)[18:].decode() == sha256(b"\xab" * 16 + b"onetwo")[7:]


def test_prepared_challenges_outlive_the_files_and_are_used_once(server, files, tmp_path):
    saved = tmp_path / "saved"
    cli("prove", files, "--prepare", saved, "--count", 2)
    assert saved.stat().st_mode & 0o077 == 0
    run("rm", "-r", files)
    assert b"1 challenge left" in server.cli("prove", "--from", saved).stderr
    damage(blob_file(server.root, sha256(b"a")))
    server.cli("prove", "--from", saved, status=1)
    assert b"no challenges left" in server.cli("prove", "--from", saved, status=2).stderr


@given(st.lists(st.binary().map(sha), min_size=1), st.lists(st.binary(min_size=16, max_size=64)))
def test_challenge_files_round_trip(blobs, nonces):
    made = challenges.Challenges(blobs, {nonce.hex(): [sha256(nonce)[7:]] for nonce in nonces})
    data = (
        challenges.format_challenges(made).decode().upper().replace("\n", "\r\n").encode("utf-16")
    )
    assert challenges.parse_challenges(io.BufferedReader(io.BytesIO(data)), "saved") == made
