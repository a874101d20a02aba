"""Today's announcer and subscriber take up where those of a release stopped."""

from support.harness import sha, wait_until
from support.post_rig import (  # noqa: F401
    ON_RABBIT,
    Subscriber,
    await_files,
    net_fixture,
    write_files,
)

from releases.installs import ISOLATED

pytestmark = ON_RABBIT


def test_the_announcers_backlog(release, net, serve_with, serve, root):
    def flags(exchange):
        return "--announce", net.rabbit.url, "--exchange", exchange, "--announce-url", net.web.url

    def posted():
        udigs = [headers["udig"] for _, _, headers in tap.posts()]
        return [udig for udig in udigs if udig != sha(b"marker")]

    def put_offline(data):
        release.cli("put", "-", "--algorithm", "sha", "--service", f"fs:{root}", input=data)

    tap = net.tap()
    old = serve_with(release, *flags(net.exchange))
    old.put(b"sent")
    tap.posts(1)
    old.put(b"marker")  # once it is out, the first is settled; a stop may repeat the marker
    tap.posts(2)
    old.stop()
    put_offline(b"in the backlog")
    old = serve_with(release, *flags(net.exchange + ".absent"))
    old.await_log("no exchange")
    old.stop()
    put_offline(b"past the cursor")

    new = serve(*flags(net.exchange))
    new.put(b"sent")  # remembered, so not posted again
    last = new.put(b"last")
    wait_until(lambda: last in posted(), "the last post")
    assert posted() == [sha(b"sent"), sha(b"in the backlog"), sha(b"past the cursor"), last]


def test_a_subscribers_state(release, net):
    state = "--state", net.folder / "state", "--directory", net.mirror
    command = release.bin / "blobio", "subscribe", *net.flags(), *state
    old = net.own(Subscriber(net.folder / "old.log", *command, env=ISOLATED))
    old.await_log("subscribed")
    files = write_files(net.www, {"seen": b"seen"})
    overtaken = net.message("seen", sum="R,0")
    net.send("seen", b"seen")
    await_files(net.mirror, files)
    net.send("../outside", b"x")
    aside = old.await_aside(1)
    net.send("late", b"late")
    old.await_log("will try again")
    net.settle()
    old.stop()

    files |= write_files(net.www, {"late": b"late", "queued": b"queued", "twin": b"seen"})
    # Only its memory can tell the subscriber that the one is outdated and the other is here.
    net.send_raw(overtaken, net.message("twin", b"seen"))
    net.send("queued", b"queued")  # waits in the queue that the release named
    new = net.subscribe(*state)
    await_files(net.mirror, files)
    net.settle()
    assert "twin" not in [name for name, _ in net.web.requests]
    assert (net.mirror / "seen").exists() and new.set_aside() == aside
