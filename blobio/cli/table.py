"""The commands, in the order that --help shows them."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

DESCRIPTION = (
    "Store and fetch immutable blobs by digest.\n"
    "The service is --service, else $BLOBIO_SERVICE, else localhost:1797."
)
EXAMPLE = "blobio save ~/photos --as photos\nblobio log photos\nblobio restore photos ~/restored"

# command: (module, summary). The module has a function `run_COMMAND(arguments)`.
COMMANDS = {
    "save": ("snapshot", "save a folder as the next version of a name"),
    "restore": ("snapshot", "bring back a saved folder, or one path in it"),
    "names": ("names", "list the names"),
    "log": ("names", "list a name's versions"),
    "ls": ("browse", "list a folder in a snapshot"),
    "diff": ("browse", "show what changed between two snapshots"),
    "name": ("names", "give a name to a stored blob or snapshot"),
    "forget": ("names", "drop a name, or its old versions"),
    "prune": ("names", "free the space that only forgotten versions used"),
    "put": ("upload", "store files, folders or stdin, and print their udigs"),
    "get": ("download", "fetch a blob, or restore a listing into a folder"),
    "give": ("upload", "store files, then delete them here"),
    "take": ("download", "fetch a blob, then have the service forget it"),
    "eat": ("verbs", "have the service verify a blob, or digest a local file"),
    "empty": ("verbs", "test for the empty blob, or print its digest"),
    "wrap": ("verbs", "freeze the request records into a blob"),
    "roll": ("verbs", "leave a wrap set's logs out of later wraps"),
    "list": ("verbs", "print the udig and size of every blob"),
    "sync": ("sync", "copy the blobs and names that one service lacks from another"),
    "status": ("status", "show a running server's processes and counters"),
    "spaces": ("spaces", "show the gateway's spaces in a root, or empty one"),
    "reload": ("reload", "have a running server read its settings again"),
    "gc": ("gc", "remove the blobs that no listing names from a stopped server's root"),
    "store": ("content", "store stdin, in chunks if asked, and print blobrefs"),
    "load": ("content", "write blobs to stdout, one after another"),
    "flush": ("content", "wait until the parent or the backing store has every blob"),
    "dropcache": ("content", "drop the server's copies of blobs that its upstream has"),
    "prove": ("prove", "challenge the service to show that it holds files"),
    "brr": ("brr", "check, sum or export request records"),
    "fsck": ("fsck", "verify every blob in a root"),
    "pack": ("pack", "move a root's small blobs from files into packs"),
    "unpack": ("pack", "move a root's owned blobs from packs into files"),
    "compact": ("pack", "rewrite a root's packs without the blobs that were removed"),
    "post": ("post", "announce files over AMQP"),
    "watch": ("post", "announce a folder's files as they change"),
    "subscribe": ("subscribe", "mirror announced files into a folder or a service"),
    "slot": ("slot", "signed, encrypted, changeable files on a grid of servers"),
    "cacher": ("cacher", "put and get values by key, in a local server's cache"),
    "completion": ("completion", "print the completion script for bash, zsh or fish"),
}


def find_command(command: str) -> Callable[[list[str]], int]:
    module = __import__(f"blobio.cli.{COMMANDS[command][0]}", fromlist=["_"])
    run: Callable[[list[str]], int] = getattr(module, f"run_{command}")
    return run
