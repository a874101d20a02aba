"""Each protocol that a post may name, against a real server."""

import base64
import contextlib
import os
import select
import socket
import ssl
import sys
import threading
from urllib.parse import urlsplit

import paramiko
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import MIB, free_port, is_listening, need_program, run, sha256, wait_until
from support.post_peers import Daemon
from support.post_rig import ON_RABBIT, Web, await_files, files_in, net_fixture, write_files  # noqa: F401

from blobio import BlobioError
from blobio.posts.fetch.base import Policy
from blobio.posts.fetch.fetcher import Fetcher

pytestmark = ON_RABBIT


def assert_mirrors(net, base_url):
    """Whole files and blocks, by awkward names."""
    files = {"a b/é#1%": b"small", "second": b"", "big": os.urandom(5 * MIB + 5)}
    write_files(net.www, files)
    net.post("--base-url", base_url, "--block-size", "4500K")
    await_files(net.mirror, files)


def test_https_is_verified(net, certificate):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate[1], certificate[3])
    web = net.new_web(net.www, tls=tls)
    wary = net.subscribe("--directory", net.folder / "wary")
    net.subscribe(env={"SSL_CERT_FILE": certificate[1]})
    assert_mirrors(net, web.url)
    wary.await_log("certificate verify failed")
    assert files_in(net.folder / "wary") == {}


def test_ftp(net):
    port = free_port()
    flags = "-i", "127.0.0.1", "-p", port, "-d", net.www, "-u", "bob", "-P", "pw"
    net.own(Daemon(net.folder / "ftp.log", sys.executable, "-m", "pyftpdlib", *flags))
    wait_until(lambda: is_listening(port))
    (net.folder / "credentials").write_text(f"ftp://bob:pw@127.0.0.1:{port}")
    subscriber = net.subscribe("--credentials", net.folder / "credentials")
    assert_mirrors(net, f"ftp://bob@127.0.0.1:{port}/")
    net.send("absent", base=f"ftp://bob@127.0.0.1:{port}/")
    subscriber.await_log("FTP 550")
    net.post("--base-url", f"ftp://bob@127.0.0.1:{port}", "--rename", "home/", paths=["a b"])
    wait_until((net.mirror / "home/é#1%").exists)
    net.send("f", base=f"ftp://bob@127.0.0.1:{port}/", retrievePath="f\r\nDELE second")
    assert "line break" in subscriber.await_aside(1)[0]["reason"]


class _Files(paramiko.SFTPServerInterface):
    def open(self, path, flags, attr):
        try:
            file = open(path, "rb")  # noqa: SIM115
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        handle = paramiko.SFTPHandle()
        handle.readfile = file
        handle.stat = lambda: paramiko.SFTPAttributes.from_stat(os.fstat(file.fileno()))
        return handle


class SftpServer(paramiko.ServerInterface):
    def __init__(self, user_key, *more_host_keys):
        self.key, self._user_key = paramiko.ECDSAKey.generate(), user_key
        self._more_host_keys = more_host_keys
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._transports = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                transport = paramiko.Transport(self._listener.accept()[0])
                self._transports.append(transport)
                for key in (self.key, *self._more_host_keys):
                    transport.add_server_key(key)
                transport.set_subsystem_handler("sftp", paramiko.SFTPServer, _Files)
                transport.start_server(threading.Event(), self)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for transport in self._transports:
            transport.close()

    def check_auth_publickey(self, username, key):
        is_right = (username, key) == ("bob", self._user_key)
        return paramiko.AUTH_SUCCESSFUL if is_right else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED


def test_sftp_checks_known_hosts(net):
    user_key = paramiko.ECDSAKey.generate()
    user_key.write_private_key_file(str(net.folder / "id"))
    server = net.enter_context(contextlib.closing(SftpServer(user_key)))

    def subscribe(name, key):
        entry = f"[127.0.0.1]:{server.port} {key.get_name()} {key.get_base64()}\n" if key else ""
        (hosts := net.folder / f"{name}.hosts").write_text(entry)
        flags = "--known-hosts", hosts, "--ssh-key", net.folder / "id"
        return net.subscribe("--directory", net.folder / name, *flags)

    unknown, changed = subscribe("unknown", None), subscribe("changed", user_key)
    subscribe("mirror", server.key)
    assert_mirrors(net, f"sftp://bob@127.0.0.1:{server.port}{net.www}")
    unknown.await_log("not found in known_hosts")
    changed.await_log("not the one in known_hosts")
    assert files_in(net.folder / "unknown") == files_in(net.folder / "changed") == {}


def test_ssh_files_as_openssh_writes_them(tmp_path, monkeypatch):
    keygen, ssh = need_program("ssh-keygen"), tmp_path / ".ssh"
    write_files(ssh, {"config": b"Match exec false\n  Port 1\nHost *\nInclude more.d/*\n"})
    run(keygen, "-qt", "ed25519", "-N", "", "-f", ssh / "my key")
    rsa = paramiko.RSAKey.generate(2048)
    server = SftpServer(paramiko.PKey.from_path(ssh / "my key"), rsa)
    alias = f"Host files\n HostName 127.0.0.1\n Port={server.port}\n User bob\n"
    alias += ' IdentityFile "~/.ssh/my key"'
    write_files(
        ssh, {"more.d/files": f"{alias}\n GlobalKnownHostsFile /dev/null".encode(), "f": b"data"}
    )
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    monkeypatch.chdir(ssh)  # the server's login folder

    def fetch_with(*lines, hashed=False):
        (ssh / "known_hosts").write_text("\n".join(lines) + "\n")
        if hashed:
            run(keygen, "-Hf", ssh / "known_hosts")
        with Fetcher(Policy(timeout=30)) as fetcher:
            return b"".join(fetcher.read("sftp://files/~/f", None))

    host, key = f"[127.0.0.1]:{server.port}", f"ssh-rsa {rsa.get_base64()}"
    others = "# mine", f"@cert-authority *.example {key}", "x sk-ssh-ed25519@openssh.com AAAA"
    with contextlib.closing(server):
        assert fetch_with(f"other,{host} {key}", hashed=True) == b"data"
        assert fetch_with(*others, f"[127.0.?.*]:*\t{key} a comment") == b"data"
        with pytest.raises(BlobioError, match="revoked"):
            fetch_with(f"{host} {key}", f"@revoked * {key}")
        with pytest.raises(BlobioError, match="not found in known_hosts"):
            fetch_with(f"*,!{host} {key}")


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    """It lists what it is asked, and passes it on to loopback only."""

    def tunnel(handler):
        server.requests.append((handler.path, handler.headers["Proxy-Authorization"]))
        with socket.create_connection(("127.0.0.1", int(handler.path.split(":")[1]))) as far:
            handler.wfile.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
            ends = {handler.connection: far, far: handler.connection}
            while data := (ready := select.select(ends, [], [])[0][0]).recv(1 << 16):
                ends[ready].sendall(data)
        handler.close_connection = True

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with contextlib.closing(Web(tmp_path / "proxy")) as server:
        monkeypatch.setattr(server.RequestHandlerClass, "do_CONNECT", tunnel, raising=False)
        server.hook = lambda handler, _: handler.answer(200, f"proxied {handler.path}".encode())
        yield server


def fetched(url):
    with Fetcher(Policy(timeout=30)) as fetcher:
        return b"".join(fetcher.read(url, None))


def test_http_goes_through_a_proxy_unless_exempt(proxy, tmp_path, monkeypatch):
    write_files(tmp_path / "www", {"f": b"direct"})
    with contextlib.closing(Web(tmp_path / "www")) as web:
        monkeypatch.setenv("ALL_PROXY", urlsplit(proxy.url).netloc)
        for exempt in ("", "0.0.1.example, 127.0.0.1:1", "10.0.0.0/8"):
            monkeypatch.setenv("no_proxy", exempt)
            assert fetched(web.url + "f") == f"proxied {web.url}f".encode()
        for exempt in ("*", "a.example, 127.0.0.1", "127.0.0.0/8", f"127.0.0.1:{web.server_port}"):
            monkeypatch.setenv("no_proxy", exempt)
            assert fetched(web.url + "f") == b"direct"
        monkeypatch.delenv("no_proxy")
        monkeypatch.setenv("http_proxy", "socks5://127.0.0.1:1")
        with pytest.raises(BlobioError, match="http_proxy must be"):
            fetched(web.url + "f")


def test_https_is_tunnelled_and_still_verified(proxy, certificate, tmp_path, monkeypatch):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate[1], certificate[3])
    write_files(tmp_path / "www", {"f": b"data"})
    monkeypatch.setenv("https_proxy", proxy.url.replace("//", "//bob:p%40ss@"))
    with contextlib.closing(Web(tmp_path / "www", tls)) as web:
        with pytest.raises(ssl.SSLCertVerificationError):
            fetched(web.url + "f")
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate[1]))
        assert fetched(web.url + "f") == b"data"
    login = "Basic " + base64.b64encode(b"bob:p@ss").decode()
    assert proxy.requests == [(f"127.0.0.1:{web.server_port}", login)] * 2


def test_our_own_protocol(net, serve):
    server = serve(listen=["127.0.0.1:0", "bio4:127.0.0.1:0"])
    with server.connect() as blobs:
        udigs = blobs.put_many([b"one", b"two", b"halves"])
    one, two = f"bio://127.0.0.1:{server.port}/", f"bio4://127.0.0.1:{server.wires[1].port}/"
    net.subscribe()
    net.send(udigs[0], b"one", one)
    net.send(udigs[1], b"two", two)
    net.send(udigs[2], b"hal", one, parts="i,3,2,0,0")
    net.send(udigs[2], b"ves", one, parts="i,3,2,0,1")
    net.send("renamed", base=one + udigs[0])
    files = {sha256(data): data for data in (b"one", b"two", b"halves")}
    await_files(net.mirror, files | {"renamed": b"one"})


def test_file_urls_need_permission(net):
    wary = net.subscribe("--directory", net.folder / "wary")
    subscriber = net.subscribe("--allow-file", net.www)
    assert_mirrors(net, f"file://{net.www}")
    assert "--allow-file" in wary.await_aside(4)[0]["reason"]
    write_files(net.folder, {"secret": b"secret"})
    (net.www / "link").symlink_to(net.folder / "secret")
    net.send("link", base=f"file:{net.www}/")
    net.send("secret", base=f"file:{net.www}/../")
    assert all("not under" in entry["reason"] for entry in subscriber.await_aside(2))


def test_allow_host_also_holds_for_redirects(net):
    forbidden = net.new_web(net.www)
    write_files(net.www, {"f": b"data"})
    moves = {"near": "/f", "far": forbidden.url + "f", "local": f"file:{net.www}/f"}
    net.web.hook = lambda web, name: (
        name in moves and web.answer(302, b"", {"Location": moves[name]})
    )
    allowed = f"127.0.0.1:{net.web.server_port}"
    subscriber = net.subscribe("--allow-host", allowed, "--allow-file", net.www)
    net.send_raw(net.message("f", base=forbidden.url), *(net.message(name) for name in moves))
    subscriber.await_aside(3)
    await_files(net.mirror, {"near": b"data"})
    assert forbidden.requests == []


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    with contextlib.closing(Web(tmp_path_factory.mktemp("www"))) as server:
        yield server


def fetch(web, answer, span=None):
    def hook(handler, _):
        handler.wfile.write(answer)
        handler.close_connection = True
        return True

    web.hook = hook
    with Fetcher(Policy(timeout=30)) as fetcher:
        first = b"".join(fetcher.read(web.url + "f", span))
        assert b"".join(fetcher.read(web.url + "f", span)) == first  # the kept one was closed
    return first


@given(
    st.lists(st.binary(min_size=1, max_size=9), max_size=4), st.integers(0, 9), st.integers(1, 9)
)
def test_every_framing_of_a_body(web, pieces, offset, length):
    body, ok = (
        b"".join(pieces),
        b"HTTP/1.1 103 Early\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\n",
    )
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*pieces, b""])
    sized = ok + b"Content-Length: %d\r\n\r\n" % len(body) + body
    assert fetch(web, sized + b"excess") == body
    assert fetch(web, b"HTTP/1.0 200 OK\r\n\r\n" + body) == body
    chunked = ok + b"Transfer-Encoding: chunked\r\n\r\n" + chunks
    assert fetch(web, chunked, (offset, length)) == body[offset : offset + length]


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (b"", "hung up"),
        (b"SSH-2.0\r\n", "bad HTTP"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort", "hung up"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n", "hung up"),
        (b"HTTP/1.1 200 OK\r\nX: " + b"x" * MIB, "headers are over"),
        (b"HTTP/1.1 206 OK\r\nContent-Range: bytes 5-6/9\r\n\r\nxx", "not asked for"),
        (b"HTTP/1.1 302 Found\r\nLocation: /f\r\n\r\n", "redirects"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_answers(web, answer, complaint):
    with pytest.raises(BlobioError, match=complaint):
        fetch(web, answer)


def test_a_password_in_a_url_is_sent_as_basic_authentication(web):
    web.hook = lambda handler, _: handler.answer(200, handler.headers["Authorization"].encode())
    with Fetcher(Policy(timeout=30)) as fetcher:
        echo = b"".join(fetcher.read(web.url.replace("//", "//bob:p%40ss@"), None))
    assert echo == b"Basic " + base64.b64encode(b"bob:p@ss")
