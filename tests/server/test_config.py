import re

import pytest
from support.harness import BIOD, CHECKOUT, MIB, NO, free_port, run, sha

from biod.settings.config import Config
from biod.settings.reader import read_settings
from biod.settings.table import SETTINGS
from blobio.errors import UsageError


@pytest.fixture
def settings(root):
    def read(text=b"", *flags, name="biod"):
        (root / "etc").mkdir(parents=True, exist_ok=True)
        (root / "etc/biod.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return Config(read_settings([name, "--root", str(root), *flags], "/start"))

    return read


def test_flags_win_over_the_file(settings, root):
    text = 'net-timeout = 5\nmax_blob_size = "2m"\nNO-SYNC = true\nlisten = "unix:s"\n'
    config = settings(text)
    assert (config.net_timeout, config.max_blob_size, config.no_sync) == (5, 2 * MIB, True)
    assert config.listen == [f"unix:{root}/s"]
    config = settings(text, "--net-timeout", "1m", "--no-sync", "false", "--listen", "unix:t")
    assert (config.net_timeout, config.no_sync, config.listen) == (60, False, ["unix:/start/t"])
    assert settings(text, "--port", "9").listen == ["localhost:9"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_the_file_as_editors_save_it(settings, encoding, ending):
    text = '# café\n\nprefork = 2\nmin-free = "1G"'.replace("\n", ending)
    config = settings(text.encode(encoding))
    assert (config.prefork, config.min_free) == (2, 1 << 30)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("prefrok = 2", "unknown key 'prefrok'; did you mean prefork?"),
        ('prefork = "many"', "prefork: 'many' is not a whole number"),
        ("prefork = true", "prefork: 'True' is not a whole number"),
        ("prefork = [1, 2]", "prefork: takes one value"),
        ("net-timeout = 0", "net-timeout: must be more than 0"),
        ("net-timeout = nan", "net-timeout: 'nan' is not a duration"),
        ("min-free = -1", "min-free: '-1' is not a size"),
        ("prefork =\xa02", "check prefork, which has a NO-BREAK SPACE"),
        ("```toml", "expected `key = value`"),
        ("max-blob-size = 1G", "check max-blob-size"),
        ('listen = ["nowhere"]', "listen: bad address 'nowhere'"),
        ('listen = "fs:/x"', "listen: fs: is for clients"),
        ('rule = "allow steal from all"', "rule: unknown verb 'steal'"),
        ('rule = "allow get from 10.0.0.1/8"', "host bits set"),
        ('user = "no-such-user"', "user: there is no user"),
        ('wrap-algorithm = "md5"', "wrap-algorithm: unknown algorithm"),
        ("[server]\nprefork = 2", "this file has no tables"),
        ("no-sync = true\nno_sync = false", "no-sync is given twice"),
        ('root = "/elsewhere"', "root: this file belongs to"),
        ("prefork = 9\nmax-workers = 8", "prefork 9 is more than max-workers 8"),
        ('prune-every = "1d"\nretain = true', "prune-every cannot be combined with retain"),
        ("listen = " + "[" * 5000, "nested too deeply"),
        ("#\n" * MIB, "larger than"),
        ('log-file = "caf\xe9"'.encode("latin-1"), "line 1: not UTF-8"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_wrong_key_or_value_is_named(settings, text, complaint):
    with pytest.raises(UsageError, match=re.escape(complaint)):
        settings(text)


def test_nothing_starts_on_a_mistake(root):
    done = run(BIOD, "--root", root, "--max-workers", "0", status=2)
    assert done.stderr.count(b"\n") == 1 and b"--max-workers" in done.stderr
    assert not root.exists()
    assert (
        run(BIOD, "--root", root, "--check-config", "--retain").stdout
        == b"the settings are valid\n"
    )
    assert b"not a root" in run(BIOD, "--root", root, "--check-config", status=2).stderr
    assert not root.exists()


def test_the_example_file_and_the_manual_have_every_setting(settings):
    example = (CHECKOUT / "etc/biod.toml.example").read_text()
    manual = "".join(page.read_text() for page in (CHECKOUT / "docs").glob("*.md"))
    only_flags = {"root", "port", "inetd", "check-config", "in-foreground", "brr-mask", "backing"}
    keys = set(re.findall(r"^#([a-z0-9-]+) = ", example, re.MULTILINE))
    assert keys == {name for name in SETTINGS if name not in only_flags and name[:4] != "rrd-"}
    assert [name for name in SETTINGS if f"--{name}" not in manual] == []
    config = settings(re.sub(r"(?m)^#(?=[a-z])", "", example))
    for name in (
        "grace",
        "net_timeout",
        "worker_timeout",
        "min_rate",
        "max_blob_size",
        "max_workers",
    ):
        assert getattr(config, name) == getattr(Config, name)


def test_bio4ds_command_line(serve, settings):
    port = free_port()
    flags = [
        "--brr-mask",
        "fe",
        "--wrap-algorithm",
        "btc20",
        "--trust-fs",
        "false",
        "--port",
        str(port),
        "--net-timeout",
        "20",
        "--in-foreground",
        "--ps-title-XXXXXXXX",
        "--rrd-duration",
        "0",
    ]
    server = serve(*flags, listen=[])
    assert server.port == port
    assert server.get(server.put(b"x")) == b"x"
    assert [record.verb for record in server.records()] == ["put"]
    assert server.wrap()[0].startswith("btc20:")
    assert settings("", *flags, name="/sbin/bio4d").listen == [f"bio4:localhost:{port}"]


def test_the_root_comes_from_the_flag_the_environment_or_the_users_folder(monkeypatch):
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    monkeypatch.setenv("HOME", "/no/home")
    monkeypatch.setenv("BLOBIO_ROOT", "/no/env")
    assert read_settings(["biod", "--root", "flag"], "/no")["root"] == "/no/flag"
    assert read_settings(["biod"], "/")["root"] == "/no/env"
    monkeypatch.delenv("BLOBIO_ROOT")
    settings = read_settings(["biod"], "/")
    assert settings["root"] == "/no/home/.local/share/blobio"
    assert settings["default_listen"] == "localhost:1797"


def test_a_port_in_use_is_one_clear_line(server, tmp_path):
    done = run(BIOD, "--root", tmp_path / "other", "--listen", server.address, status=3)
    assert done.stderr.decode().startswith(
        f"biod: cannot listen on {server.address}: Address already"
    )
    assert list((tmp_path / "other/run").iterdir()) == []
    assert server.ask(f"get {sha(b'x')}") == NO
