"""Real servers, real sockets and the checks that many tests share."""

import contextlib
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections import namedtuple
from pathlib import Path

import psutil
import pytest

import blobio
from blobio.address import parse_address

CHECKOUT = Path(__file__).resolve().parents[2]
SHARED = CHECKOUT.parent / "shared"
BIN = Path(sys.executable).parent
BIOD, BLOBIO = str(BIN / "biod"), str(BIN / "blobio")
OK, NO = b"ok\n", b"no\n"
MIB = 1 << 20
PATIENCE = 30

# Written from the protocol's description, not taken from the code under test.
RECORD = re.compile(
    r"(\d{4}-\d{2}-\d{2}T\d{2}:\d{2}:\d{2}\.\d{9}[-+]\d{2}:\d{2})"
    r"\t([a-z][a-z0-9]{0,7}~[\x21-\x7e]{1,128})\t(get|put|take|give|eat|wrap|roll)"
    r"\t([a-z][a-z0-9]{0,7}:[\x21-\x7e]{32,128})\t((?:ok|no)(?:,ok|,no){0,2})"
    r"\t(\d{1,19})\t(\d{1,10}\.\d{9})"
)
Record = namedtuple("Record", "start netflow verb udig chat size duration")


def rounds(usual, soak):
    """How long a random test runs. `make soak` runs the tests marked `soak` at the second size."""
    return soak if os.environ.get("BLOBIO_SOAK") else usual


def need(is_met, what):
    """Skip a test that needs something absent; under CI, fail it."""
    if not is_met:
        (pytest.fail if os.environ.get("BLOBIO_NO_SKIPS") else pytest.skip)(f"needs {what}")


def need_program(name):
    path = shutil.which(name, path=f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin")
    need(path, f"the program {name}")
    return path


def need_peer(name):
    """Return the bin folder that `make test` builds from tests/peers/NAME.txt."""
    need((BIN.parent / "peers" / name / "installed").exists(), f"the peer {name}; run `make test`")
    return BIN.parent / "peers" / name / "bin"


def need_shared(name):
    need((SHARED / name).exists(), f"../shared/{name}")
    return SHARED / name


def need_root():
    need(os.geteuid() == 0, "the superuser")


def wait_until(condition, what="the condition", seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def sha(blob):
    return "sha:" + hashlib.sha1(blob).hexdigest()


def sha256(blob):
    return "sha256:" + hashlib.sha256(blob).hexdigest()


def free_port():
    """For programs that cannot take port 0. Below the ephemeral range, so no client takes it."""
    while True:
        port = 10000 + int.from_bytes(os.urandom(2)) % 20000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def clean_environment(**extra):
    unwanted = ("BLOBIO_", "NOTIFY_", "LISTEN_", "JOURNAL_", "AWS_", "GIT_", "CCACHE_")
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(unwanted) and not name.lower().endswith("_proxy")
    }
    return kept | {name: str(value) for name, value in extra.items()}


def run(*command, input=b"", status=0, env=None, **options):
    """Run a command to its end, and check its exit status unless that is None."""
    if "stdin" not in options:
        options["input"] = input
    done = subprocess.run(
        [os.fspath(word) if isinstance(word, Path | bytes) else str(word) for word in command],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 150} | options,
        env=clean_environment(**env or {}),
    )
    assert b"Traceback" not in (done.stderr or b""), done.stderr.decode()
    assert status is None or done.returncode == status, (done.returncode, done.stdout, done.stderr)
    return done


def cli(*arguments, **options):
    return run(BLOBIO, *arguments, **options)


def read(sock, size=None):
    """Return `size` bytes, or all up to the close."""
    data = bytearray()
    with contextlib.suppress(ConnectionResetError):
        while len(data) != size and (chunk := sock.recv(MIB if size is None else size - len(data))):
            data += chunk
    return bytes(data)


def dial(address, source=None):
    place = parse_address(address)
    if place.path:
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(place.path)
    else:
        sock = socket.create_connection((place.host, place.port), PATIENCE, source and (source, 0))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.settimeout(PATIENCE)
    return sock


class Wire:
    """The old dialects, spoken by hand."""

    def __init__(self, address, source=None):
        self.address = address
        self.source = source
        self.port = parse_address(address).port
        self.two_stage = address.startswith("bio4:")

    def begin(self, line=None):
        sock = dial(self.address, self.source)
        if line is not None:
            sock.sendall(line.encode("latin-1") + b"\n")
        return sock

    def ask(self, line):
        with self.begin(line) as sock:
            return read(sock)

    def begin_upload(self, verb, udig):
        sock = self.begin(f"{verb} {udig}")
        if self.two_stage:
            assert read(sock, 3) == OK
        return sock

    def offer(self, blob, udig=None):
        """Put a blob, and return the answer."""
        with self.begin_upload("put", udig or sha(blob)) as sock:
            with contextlib.suppress(ConnectionError):
                sock.sendall(blob)
            return read(sock)

    def put(self, blob, udig=None):
        assert self.offer(blob, udig) == OK
        return udig or sha(blob)

    def get(self, udig):
        reply = self.ask(f"get {udig}")
        assert reply[:3] == OK
        return reply[3:]

    def has(self, udig):
        return {OK: True, NO: False}[self.ask(f"eat {udig}")]

    def begin_take(self, blob):
        sock = self.begin(f"take {sha(blob)}")
        assert read(sock, 3 + len(blob)) == OK + blob
        return sock

    def take(self, blob, answer=OK):
        with self.begin_take(blob) as sock:
            sock.sendall(answer)
            return read(sock)

    def wrap(self):
        """Return the set's udig and its members."""
        reply = self.ask("wrap")
        assert reply[:3] == OK
        udig = reply[3:].decode().removesuffix("\n")
        return udig, self.get(udig).decode().splitlines()


def parse_records(data):
    assert data[-1:] in (b"", b"\n")
    records = []
    for line in data.decode().splitlines():
        match = RECORD.fullmatch(line)
        assert match and len(line) <= 371, f"malformed record {line!r}"
        records.append(Record(*match.groups()[:5], int(match[6]), float(match[7])))
    return records


def live_records(root):
    """Return the live log's records, with those still in the pipe."""
    from blobio.root import Root

    log = Root(str(root)).log
    with log.hold():
        return parse_records(Path(log.path).read_bytes())


def summary(records):
    return [(record.verb, record.udig, record.chat, record.size) for record in records]


def assert_one_chain(get, logs):
    """Each log, oldest apart, begins with the wrap whose set is all the logs before it."""
    for index, log in enumerate(logs[:-1]):
        first = parse_records(get(log))[0]
        assert (first.verb, first.chat) == ("wrap", "ok")
        assert get(first.udig).decode().splitlines() == logs[index + 1 :]


def blob_file(root, udig):
    algorithm, digest = udig.split(":")
    return Path(root) / "data" / algorithm / digest[:2] / digest


def damage(path, offset=0):
    path.chmod(0o644)
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), offset)
    path.chmod(0o444)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def title_of(process):
    try:
        return " ".join(process.cmdline()).strip()
    except psutil.Error:
        return ""


def peak_memory(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def run_measured(*command, **options):
    """Return peak memory and output. A direct child would inherit this process's peak."""
    measure = (
        "import os, sys; pid = os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]); "
        "_, status, usage = os.wait4(pid, 0); print(usage.ru_maxrss, file=sys.stderr); "
        "sys.exit(bool(status))"
    )
    done = run(sys.executable, "-c", measure, *command, **options)
    return int(done.stderr) * 1024, done.stdout


class Server(Wire):
    """A biod in a process group of its own. Its first listener is the one that it speaks to."""

    def __init__(self, root, *flags, listen=("127.0.0.1:0",), under=(), env=None, log=None):
        self.root = Path(root)
        self.log_path = Path(log or f"{root}.log")
        self.flags = [str(flag) for flag in flags]
        self._under = [str(word) for word in under]
        self._env = env or {}
        self.addresses = list(listen)
        self.start()

    def start(self):
        listen = [word for address in self.addresses for word in ("--listen", address)]
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [*self._under, BIOD, "--root", str(self.root), *listen, *self.flags],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                env=clean_environment(**self._env),
            )
        try:
            wait_until(lambda: "ready:" in self.log() or self.process.poll() is not None, "biod")
            assert self.process.poll() is None, self.log()
        except BaseException:
            self.kill()
            raise
        self.pid = int(re.search(r"master\[(\d+)\] info: ready", self.log())[1])
        bound = re.findall(r"listening on (.*)", self.log())
        self.addresses = bound if self.addresses else []
        self.wires = [Wire(address) for address in bound]
        super().__init__(bound[0])

    def log(self):
        return self.log_path.read_bytes()[self._log_start :].decode()

    def await_log(self, text, count=1):
        wait_until(lambda: self.log().count(text) >= count, f"{text!r} in the log")

    def connect(self, **options):
        return blobio.connect(self.address, **options)

    def cli(self, *arguments, env=None, **options):
        return cli(*arguments, env={"BLOBIO_SERVICE": self.address} | (env or {}), **options)

    def records(self):
        return live_records(self.root)

    def await_records(self, count):
        wait_until(lambda: len(self.records()) >= count, f"{count} records")
        return self.records()

    def status(self):
        from blobio.unix.status_socket import read_counters

        return read_counters(str(self.root))

    def children(self, role=""):
        family = psutil.Process(self.pid).children()
        return [child for child in family if title_of(child).startswith(f"biod: {role}")]

    def helper(self, role):
        return wait_until(lambda: self.children(role), f"the {role}")[0]

    def scratch(self):
        return sorted(path.name for path in (self.root / "data/tmp").iterdir())

    def configure(self, text):
        (self.root / "etc/biod.toml").write_text(text)

    def reload(self):
        """Return whether the new settings were taken."""
        before = self.log().count("reloaded:"), self.log().count("reload failed")
        os.kill(self.pid, signal.SIGHUP)
        wait_until(
            lambda: self.log().count("reloaded:") + self.log().count("reload failed") > sum(before)
        )
        return self.log().count("reloaded:") > before[0]

    def stop(self):
        os.kill(self.pid, signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log()

    def kill(self):
        """kill -9 of every process."""
        if self.process.returncode is None or self._has_orphans():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        wait_until(lambda: not self._has_orphans(), "the children to die")

    def _has_orphans(self):
        for process in psutil.process_iter():
            with contextlib.suppress(ProcessLookupError):
                if os.getpgid(process.pid) == self.process.pid and not is_gone(process):
                    return True
        return False
