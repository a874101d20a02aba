"""blobio slot, as a user runs it."""

import json
import os
import re
import sys

import pytest
from support.harness import cli, run
from support.slot_grid import farm, flip, marks  # noqa: F401

# ruff: noqa: F811
pytestmark = marks("slot-cli")
COMMANDS = ["create", "get", "put", "edit", "append", "caps", "check", "repair", "renew", "delete"]
NOWHERE = f"URI:SSK:{'b' * 25}a:{'c' * 51}a"


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_has_usage_and_an_example(command):
    text = cli("slot", *command, "--help").stdout.decode()
    assert text.startswith("usage: blobio slot") and "blobio slot" in text.split("example:")[1]


def test_a_slots_life(farm, tmp_path):
    (tmp_path / "first").write_bytes(b"hello, world\n")
    cap = farm.cli("create", tmp_path / "first").stdout.decode().removesuffix("\n")
    caps = dict(line.split() for line in cli("slot", "caps", cap).stdout.decode().splitlines())
    assert cap.startswith("URI:SSK:") and caps["read-write"] == cap
    assert list(json.loads(cli("slot", "caps", caps["verify"], "--json").stdout)) == list(caps)[2:]
    assert farm.cli("edit", cap, "--offset", 7, input=b"slots").stdout == b""
    farm.cli("append", cap.replace("SSK", "SSK-RW"), tmp_path / "first")
    assert farm.cli("get", caps["read-only"]).stdout == b"hello, slots\nhello, world\n"
    farm.cli("put", cap, "-", input=b"0123456789")
    farm.cli("get", cap, "-o", tmp_path / "out", "--offset", 2, "--length", 3)
    assert (tmp_path / "out").read_bytes() == b"234"
    assert farm.cli("renew", caps["verify"]).stdout == b"renewed on 10 servers\n"


def test_caps_and_grids_come_from_files_and_the_environment(farm, tmp_path):
    grid, cap_file, data = tmp_path / "grid", tmp_path / "cap", tmp_path / "data"
    grid.write_text("\r\n\r\n".join(["# mine", *farm.addresses()]), "utf-16")
    data.write_bytes(os.urandom(200_000))
    made = cli("slot", "--grid-file", grid, "create", "--format", "mdmf", "-k", 2, "-n", 4, "-")
    cap = made.stdout.decode().strip()
    cap_file.write_text(f"\r\n{cap}\r\n", "utf-16")
    cli("slot", "put", "--cap-file", cap_file, data, "--grid", grid)
    farm.cli("append", data, env={"BLOBIO_CAP": cap})
    listed = ("--grid", ",".join(farm.addresses()))
    got = cli(*listed, "slot", "get", "--cap-file", "-", input=made.stdout).stdout
    assert cap.startswith("URI:MDMF:") and got == data.read_bytes() * 2
    assert len(farm.files(cap)) == 4


def test_check_and_repair(farm):
    slot = farm.connect().create(os.urandom(50_000))
    (path, server), (lost, _), *_ = farm.files(slot.cap).items()
    verify_cap = slot.cap.verifier()
    assert farm.cli("repair", slot.cap).stdout.startswith(f"{slot.cap.storage_index}: h".encode())
    flip(path, 9000)
    farm.cli("check", verify_cap, "--quick")
    lost.unlink()
    verdict, version, *servers = (
        farm.cli("check", verify_cap, status=1).stdout.decode().splitlines()
    )
    assert verdict.endswith("unhealthy: 8 of 10 shares; 1 bad") and len(servers) == 10
    assert version.endswith("sdmf, 50,000 bytes, 3-of-10, 8 shares on 8 servers, recoverable")
    assert b"repaired, healthy" in farm.cli("repair", slot.cap).stdout
    health = json.loads(farm.cli("check", verify_cap, "--json", down=[server], status=1).stdout)
    assert len(health["shares"]) == 9 and len(health["unreachable"]) == 1


def test_get_names_a_bad_share_and_create_warns_of_few_servers(farm):
    alone = ("--grid", farm.servers[0].address)
    made = farm.cli("create", *alone, input=(data := os.urandom(50_000)))
    assert b"warning: version 1 is thinly spread: 10 of 10 shares, on 1 distinct" in made.stderr
    for path in list(farm.files(cap := made.stdout.decode()))[:7]:
        flip(path, 9000)  # all but k, since a reader passes over a share that is slow to come
    got = farm.cli("get", cap, *alone)
    assert got.stdout == data
    assert re.search(rf"warning: share [0-6] on {alone[1]} is bad", got.stderr.decode())


def test_errors_are_one_line_and_no_secret_is_ever_shown(farm, tmp_path):
    slot = farm.connect().create(b"x")
    cap, shown = str(slot.cap), b""
    for status, *arguments in [
        (1, "get", NOWHERE, "-o", tmp_path / "out"),
        (2, "get"),
        (2, cap),
        (2, "get", cap[:-1]),
        (2, "get", cap, cap),
        (2, "get", "--cap-file", cap),
        (2, "get", cap, "--grid", cap),
        (2, "get", cap, "--offset", cap),
        (2, "get", slot.cap.verifier()),
        (2, "put", slot.cap.read_only()),
        (2, "put", cap, cap),
        (2, "put", "--cap-file", "-"),
        (2, "edit", cap, "--offset", 2),
        (2, "create", "-k", 11),
        (3, "put", cap, tmp_path / "absent"),
        (3, "check", cap, "--grid", farm.dead_address()),
    ]:
        done = farm.cli(*arguments, status=status)
        assert done.stdout == b"" and done.stderr.count(b"\n") == 1
        shown += done.stderr
    assert b"no grid" in cli("slot", "get", cap, status=2).stderr
    shown += farm.cli("put", cap, "--trace", input=b"y").stderr
    shown += b"".join(server.log_path.read_bytes() for server in farm.servers)
    enablers = [whole[52:84].hex() for whole in farm.snapshot(cap).values()]
    keys = [str(each).split(":")[2][:12] for each in (slot.cap, slot.cap.read_only())]
    assert b"slot-write" in shown and not any(text.encode() in shown for text in keys + enablers)
    assert os.listdir(tmp_path) == []


def test_without_the_extra_caps_works_and_the_rest_says_how_to_install():
    script = (
        "import sys; sys.modules['zfec'] = None; from blobio.cli.main import main; exit(main())"
    )
    without = (sys.executable, "-c", script, "slot")
    assert b"URI:SSK-RO:" in run(*without, "caps", NOWHERE).stdout
    assert b"pip install" in run(*without, "get", NOWHERE, status=3).stderr
