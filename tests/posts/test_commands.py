"""`blobio post` and `blobio watch`, through a real broker."""

import hashlib
import os
import shutil
import signal
import ssl
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from support.harness import cli, free_port, title_of, wait_until
from support.post_peers import PASSWORD, USER
from support.post_rig import ON_RABBIT, Relay, await_files, md5, net_fixture, write_files  # noqa: F401

pytestmark = ON_RABBIT


def test_a_post_has_the_form_that_sarracenia_accepts(net):
    write_files(net.www, {"a/b/hello.txt": b"hello\n"})
    os.utime(net.www / "a/b/hello.txt", ns=(0, 1_500_000_000))
    (net.www / "a/b/hello.txt").chmod(0o640)
    tap = net.tap()
    net.post("--flow", "exp13", "--to-clusters", "x,y", "--cluster", "here", "--rename", "new/")
    ((topic, fields, headers),) = tap.posts()
    assert (topic, fields[1:]) == ("v02.post.a.b", [net.web.url, "a/b/hello.txt"])
    assert headers == {
        "sum": "s," + hashlib.sha512(b"hello\n").hexdigest(),
        "parts": "1,6,1,0,0",
        "mtime": "19700101000001.500000000",
        "mode": "640",
        "source": USER,
        "flow": "exp13",
        "to_clusters": "x,y",
        "from_cluster": "here",
        "rename": "new/hello.txt",
    }


def test_each_block_has_its_own_sum(net):
    write_files(net.www, {"f": b"0123456789"})
    tap = net.tap()
    net.post("--block-size", 4, "--sum", "d")
    assert [(headers["parts"], headers["sum"]) for _, _, headers in tap.posts()] == [
        ("i,4,3,0,0", md5(b"0123")),
        ("i,4,3,0,1", md5(b"4567")),
        ("i,4,3,2,2", md5(b"89")),
    ]


def test_a_failed_publish_is_a_failed_command(net):
    write_files(net.www, {"f": b"x"})
    with net.rabbit.channel() as channel:
        full = {"x-max-length": 0, "x-overflow": "reject-publish"}
        channel.queue_declare(net.exchange, arguments=full)
        channel.queue_bind(net.exchange, net.exchange, "#")
    for flags, cause in [
        ((), "would not take a post"),
        (("--exchange", "xs_absent"), "no exchange 'xs_absent'"),
        (("--broker", net.rabbit.url.replace(PASSWORD, PASSWORD + "x")), "login was refused"),
        (("--broker", net.rabbit.url + "absent"), "virtual host"),
        (("--broker", f"amqp://a:{PASSWORD}@127.0.0.1:{free_port()}"), "Connection refused"),
    ]:
        (line,) = net.post(*flags, status=3).stderr.decode().splitlines()
        assert cause in line and PASSWORD not in line


def test_an_exchange_is_declared_only_when_asked(net):
    write_files(net.www, {"f": b"x"})
    net.post(exchange=net.exchange + "2", status=3)
    flags = *net.flags(net.exchange + "2"), "--directory", net.mirror, "--state", net.folder / "s"
    assert b"--declare-exchange" in cli("subscribe", *flags, status=3).stderr
    net.post("--declare-exchange", exchange=net.exchange + "2")
    net.post(exchange=net.exchange + "2")


def test_a_bad_file_fails_the_command_but_not_the_other_files(net):
    write_files(net.www, {"good": b"x", os.fsdecode(b"\xff"): b"x", ".blobio-1/2.part": b"x"})
    tap = net.tap()
    errors = net.post(paths=["absent", ""], status=3).stderr.decode()
    assert "absent: No such file" in errors and "not UTF-8" in errors
    assert tap.paths() == ["good"]


def test_the_password_may_come_from_a_file(net):
    write_files(net.www, {"f": b"x"})
    (net.folder / "credentials").write_text(net.rabbit.url)
    bare = "--broker", net.rabbit.url.replace(f":{PASSWORD}", "")
    net.post(*bare, status=3)
    net.post(*bare, "--credentials", net.folder / "credentials")


def test_amqps_is_verified(net, certificate):
    write_files(net.www, {"f": b"x"})
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate[1], certificate[3])
    front = net.enter_context(closing(Relay(net.rabbit.port, tls)))
    broker = "--broker", f"amqps://{USER}:{PASSWORD}@127.0.0.1:{front.port}"
    tap = net.tap()
    assert b"certificate verify failed" in net.post(*broker, status=3).stderr
    net.post(*broker, env={"SSL_CERT_FILE": certificate[1]})
    assert tap.paths() == ["f"]


def test_watch_outlasts_a_lost_connection(net):
    front, tap = net.broker_front(), net.tap()
    watcher = net.watch("--broker", front.url)
    front.is_cut = True
    write_files(net.www, {"f": b"x"})
    watcher.await_log("trying again")
    front.is_cut = False
    assert tap.paths(1) == ["f"]


def test_passwords_stay_out_of_process_titles(net):
    for daemon in (net.watch(), net.subscribe()):
        title = title_of(psutil.Process(daemon.process.pid))
        assert f"amqp://{USER}@127.0.0.1" in title and PASSWORD not in title


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("post / --base-url http://h/", "not under the base folder"),
        ("post . --base-url http://h/ --rename one", "end it with /"),
        ("post f --base-url http://h/ --rename ../f", "outside"),
        ("post f --base-url files.example", "not a base URL"),
        (f"post f --base-url ftp://a:{PASSWORD}@h/", "must not hold a password"),
        ("post f --base-url http://h/ --sum crc", "unknown sum"),
        (f"post f --base-url http://h/ --borker amqp://a:{PASSWORD}@h/", "unrecognized"),
        ("watch absent --base-url http://h/", "not a folder"),
        ("subscribe", "either --directory or --service"),
        ("subscribe --directory d --repost", "--post-exchange"),
        ("subscribe --no-download", "needs --repost"),
        ("subscribe --directory d --run absent-program", "not a program"),
        ("subscribe --directory d --flatten a/b", "cannot stand for"),
        ("subscribe --accept a --directory d --accept b", "before the first --accept"),
        ("subscribe --directory d --accept (", "regular expression"),
        ("subscribe --directory d --state d/state", "outside DIR"),
        ("subscribe --directory d --plugin absent_module", "cannot load"),
    ],
)
def test_bad_usage_is_one_line(tmp_path, words, complaint):
    broker = {"BLOBIO_BROKER": f"amqp://127.0.0.1:{free_port()}"}
    (line,) = cli(*words.split(), status=2, env=broker, cwd=tmp_path).stderr.decode().splitlines()
    assert complaint in line and PASSWORD not in line


def test_watch_follows_every_kind_of_change(net):
    www, outside = net.www, net.folder / "outside"
    write_files(www, {"old": b"was here", "doomed": b"was here too"})
    net.subscribe()
    watcher = net.watch()
    files = write_files(www, {"a": b"1", "new/deep/b": b"2"})
    await_files(net.mirror, files)

    write_files(outside, {"c": b"3", "d/e": b"4"})
    outside.rename(www / "in")
    (www / "a").write_bytes(b"changed")
    (www / "doomed").unlink()
    (www / "new").rename(www / "renamed")
    await_files(net.mirror, {"a": b"changed", "renamed/deep/b": b"2", "in/c": b"3", "in/d/e": b"4"})

    (www / "in").rename(outside)
    shutil.rmtree(www / "renamed")
    await_files(net.mirror, {"a": b"changed"})
    wait_until(lambda: not any((net.mirror / name).exists() for name in ("new", "renamed", "in")))
    watcher.stop()


def test_watch_catches_up_when_the_kernel_drops_its_events(net):
    write_files(net.www, {"doomed": b"0", "a": b"", "b": b""})
    tap = net.tap()
    watcher = net.watch("--rescan", 0)
    watcher.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: psutil.Process(watcher.process.pid).status() == psutil.STATUS_STOPPED)
    # The kernel merges only neighbours that are alike.
    for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 9):
        os.close(os.open(net.www / "ab"[number % 2], os.O_WRONLY))
    write_files(net.www, {"new/unseen": b"1"})
    (net.www / "doomed").unlink()
    watcher.process.send_signal(signal.SIGCONT)
    assert sorted(tap.paths(3)) == ["doomed", "new", "new/unseen"]
    write_files(net.www, {"new/later": b"2"})
    assert "new/later" in tap.paths(5)


def test_watch_waits_for_a_file_to_be_finished(net):
    write_files(net.www, {"old": b"0"})
    tap = net.tap()
    net.watch("--existing", "--flow", "f", "--block-size", "1K", "--rename", "x/")
    with (net.www / "slow").open("wb", buffering=0) as slow:
        slow.write(b"half")
        write_files(net.www, {"quick": b"1"})
        assert tap.paths(2) == ["old", "quick"]
        slow.write(b" and half")
    _, fields, headers = tap.posts(3)[2]
    assert (fields[2], headers["parts"]) == ("slow", "1,13,1,0,0")
    assert (headers["flow"], headers["rename"]) == ("f", "x/slow")


def test_watch_fails_when_it_cannot_publish(net):
    watcher = net.watch()
    with net.rabbit.channel() as channel:
        channel.exchange_delete(net.exchange)
    write_files(net.www, {"f": b"x"})
    assert watcher.process.wait(30) == 3
    assert "no exchange" in watcher.log()
