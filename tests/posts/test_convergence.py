"""Random changes and faults: once the source is quiet, the mirror equals it."""

import contextlib
import hashlib
import random
import signal
import time

import pytest
from support.harness import free_port, rounds, sha256, wait_until
from support.post_edits import Edits, await_mirrored, snapshot
from support.post_rig import ON_RABBIT, net_fixture, write_files  # noqa: F401

import blobio

pytestmark = [ON_RABBIT, pytest.mark.soak]


class Faults:
    """Each fault lasts for some changes, and is then undone."""

    def __init__(self, chance, *kinds):
        self._chance, self._kinds = chance, kinds
        self._undo = {}

    def tick(self, choices):
        # The pauses only vary how much of a run of changes is seen at once.
        time.sleep(choices.choice([0] * 12 + [0.01, 0.08]))
        if choices.random() < self._chance:
            kind, is_gentle = choices.choice(self._kinds), choices.random() < 0.3
            if kind in self._undo:
                self._undo.pop(kind)()
            else:
                self._undo[kind] = kind(is_gentle)

    def end(self):
        while self._undo:
            self._undo.popitem()[1]()


def outage_of(daemon, ready, front):
    def begin(is_gentle):
        daemon.process.send_signal(signal.SIGTERM if is_gentle else signal.SIGKILL)
        daemon.process.wait(30)
        return end

    def end():
        was_cut, front.is_cut = front.is_cut, False
        daemon.start().await_log(ready)
        front.is_cut = was_cut

    return begin


def cut_of(front):
    def begin(_):
        front.is_cut = True
        return lambda: setattr(front, "is_cut", False)

    return begin


@pytest.mark.parametrize("seed", range(rounds(3, 500)))
def test_watch_and_subscribe(net, seed):
    """Rescans and rechecks would hide each other's faults, so each run has at most one of them."""
    style = ("events", "rescans", "rechecks")[seed % 3]
    unseen = () if style == "rescans" else ("hard_link", "write_outside")
    edits = Edits(seed, net.www, net.folder / "outside", unseen)
    front = net.broker_front()
    recheck = 1 if style == "rechecks" else 0
    subscriber = net.subscribe("--broker", front.url, "--recheck", recheck)
    flags = "--rescan", 0 if unseen else 0.5, "--block-size", 40 * (seed % 2)
    watcher = net.watch("--broker", front.url, *flags)
    faults = Faults(
        0.04,
        outage_of(watcher, "watching", front),
        outage_of(subscriber, "subscribed", front),
        cut_of(front),
    )
    for _ in range(250):
        edits.make_one()
        faults.tick(edits.random)
    faults.end()
    await_mirrored(net.www, net.mirror)
    if recheck:
        files = [path for path, facts in snapshot(net.mirror).items() if facts[0][0] == "-"]
        for number, path in enumerate(files):
            (net.mirror / path).unlink()
            write_files(net.mirror, {path: b"damaged"} if number % 2 else {})
    # Nothing that is still on its way may undo it.
    write_files(net.www, {"last": b"last"})
    await_mirrored(net.www, net.mirror)
    assert subscriber.set_aside() == []


@pytest.mark.parametrize("seed", range(rounds(1, 50)))
def test_posts_in_any_order_and_any_number_of_times(net, seed):
    edits = Edits(seed, net.www, net.folder / "outside", ("hard_link", "write_outside"))
    tap, faults = net.tap(), Faults(0)
    first = net.subscribe()
    watcher = net.watch("--block-size", 40 * (seed % 2))
    for _ in range(250):
        edits.make_one()
        faults.tick(edits.random)
    await_mirrored(net.www, net.mirror)
    watcher.stop()
    first.stop()
    posts = [(" ".join(fields), headers) for _, fields, headers in tap.posts()] * 2
    edits.random.shuffle(posts)
    net.subscribe("--directory", second := net.folder / "second")
    net.send_raw(*posts)
    await_mirrored(net.www, second)


def last_words(posts, top):
    """Return what sr3 last said of each path: a file's sum, "" if it is gone, or else None."""
    words = {}
    for _, fields, headers in posts:
        path = fields[2].replace("%20", " ")
        if "oldname" in headers:
            words[headers["oldname"].removeprefix(f"{top}/")] = ""
        words[path] = {"s": headers["sum"][2:], "R": ""}.get(headers["sum"][0])
    return words


@pytest.mark.parametrize("seed", range(rounds(1, 50)))
def test_sr3_as_the_watcher(net, seed):
    """sr3 misses some changes. Wherever its last word on a file is true, the mirror must agree."""
    unseen = "replace_top", "write_outside", "hard_link", "move_out", "symlink"
    edits = Edits(seed, net.www, net.folder / "outside", unseen)
    tap, front = net.tap(), net.broker_front()
    subscriber = net.subscribe("--broker", front.url)
    sr3 = net.own(net.sr3().watch(net.web.url, net.www, "v02"))

    def has_posted(name):
        write_files(net.www, {name: name.encode()})
        return name in tap.paths()

    wait_until(lambda: has_posted("first"), "sr3's start")
    faults = Faults(0.03, outage_of(subscriber, "subscribed", front), cut_of(front))
    for _ in range(250):
        edits.make_one()
        faults.tick(edits.random)
    faults.end()
    wait_until(lambda: has_posted("last"), "sr3's last post")
    sr3.kill()

    def sums_in(top):
        files = {path: facts[2] for path, facts in snapshot(top).items() if facts[0][0] == "-"}
        return {path: hashlib.sha512(data).hexdigest() for path, data in files.items()}

    def wrong():
        # A file that sr3 never withdrew may be in the way, and then an error names the path.
        mirror, log = sums_in(net.mirror), subscriber.log()
        paths = [path for path in true if mirror.get(path, "") != source.get(path, "")]
        return [path for path in paths if not (path in source and f"{net.mirror}/{path}: " in log)]

    source = sums_in(net.www)
    words = last_words(tap.posts(), net.www)
    true = [path for path, word in words.items() if word == source.get(path, "")]
    with contextlib.suppress(AssertionError):
        wait_until(lambda: not wrong(), seconds=60)
    assert wrong() == [] and len(true) > 5


@pytest.mark.parametrize("seed", range(rounds(1, 50)))
def test_announcer_into_a_mirroring_server(net, serve, root, tmp_path, seed):
    choices, front = random.Random(seed), net.broker_front()
    listen = [f"127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}"]
    source = serve(
        "--prefork", 3, "--announce", front.url, "--exchange", net.exchange, listen=listen
    )
    copy = serve("--prefork", 3, root=tmp_path / "copy")
    subscriber = net.subscribe("--broker", front.url, "--service", copy.address)

    def server_outage(is_gentle):
        source.stop() if is_gentle else source.kill()
        return source.start

    def announcer_death(_):
        for helper in source.children("announcer") if source.process.poll() is None else ():
            helper.kill()
        return lambda: None

    faults = Faults(
        0.04,
        server_outage,
        announcer_death,
        outage_of(subscriber, "subscribed", front),
        cut_of(front),
    )
    held = set()
    for _ in range(250):
        data = b"%d" % choices.randrange(25)
        address = source.address if source.process.poll() is None else f"fs:{root}"
        with blobio.connect(address) as blobs:
            if sha256(data) in held and choices.random() < 0.7:
                blobs.take(sha256(data), tmp_path / "taken")
                held.remove(sha256(data))
            else:
                held.add(blobs.put(data))
        faults.tick(choices)
    faults.end()

    def wrong():
        with copy.connect() as blobs:
            udigs = {udig for udig, _ in blobs.listing()}
        log = source.log_path.read_text()
        return held - udigs | {udig for udig in udigs - held if f"{udig} is gone" not in log}

    with contextlib.suppress(AssertionError):
        wait_until(lambda: not wrong(), seconds=60)
    assert wrong() == set()
