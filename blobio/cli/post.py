"""`blobio post` and `blobio watch`."""

from __future__ import annotations

import os
import sqlite3
import stat
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from blobio.arguments import checked
from blobio.cli.command import size
from blobio.cli.post_options import BrokerCommand, catch_stop
from blobio.cli.report import OK, report, say
from blobio.errors import BlobioError, Unavailable, UsageError, describe
from blobio.outage import Outage
from blobio.posts import sums
from blobio.posts.compose import parse_base_url
from blobio.posts.database import default_state_folder, lock_state_folder
from blobio.posts.message import Malformed, Message
from blobio.posts.parse import safe_path
from blobio.posts.post import is_private
from blobio.posts.poster import Poster, can_announce

if TYPE_CHECKING:
    from blobio.posts.publisher import Publisher

_LONGEST_HOLD = 0.2  # a post waits no longer than this for others to share its confirm
_TICK = 0.1


class _PostCommand(BrokerCommand):
    def __init__(self, name: str, description: str, example: str) -> None:
        super().__init__(name, description, example)
        self.add_name("--exchange", "NAME", "default: xs_USER")
        self.add_argument(
            "--base-url",
            metavar="URL",
            type=checked(parse_base_url),
            required=True,
            help="where subscribers find the base folder",
        )
        self.add_argument(
            "--base-dir",
            metavar="DIR",
            help=f"what the base URL serves (default: {'DIR' if name == 'watch' else '.'})",
        )
        self.add_name("--flow", "TAG", "a label for subscribers")
        self.add_argument(
            "--rename",
            metavar="PATH",
            type=checked(_parse_rename),
            help="where subscribers put the file; with a final /, the folder for each",
        )
        self.add_name("--to-clusters", "A,B", "the sites that the files are meant for")
        self.add_argument(
            "--block-size",
            metavar="SIZE",
            type=checked(size),
            default=0,
            help="announce larger files in blocks of this size",
        )
        self.add_argument(
            "--sum",
            metavar="METHOD",
            default=sums.SHA512,
            help="s (SHA-512, the default), d (MD5), n (the name), 0 (none), or a registered name",
        )


def _parse_rename(text: str) -> str:
    try:
        safe_path(text + "name" if text.endswith("/") else text)
    except (Malformed, UnicodeError) as error:
        raise UsageError(str(error)) from None
    return text


def _poster(options: Namespace, paths: list[str], base_dir: str) -> Poster:
    named = {
        "source": options.broker.user,
        "flow": options.flow,
        "to_clusters": options.to_clusters,
        "from_cluster": options.cluster,
    }
    poster = Poster(
        options.base_url,
        options.base_dir or base_dir,
        {name: value for name, value in named.items() if value},
        sums.check_method(options.sum),
        options.rename or "",
        options.block_size,
    )
    if poster.rename[-1:] not in ("", "/") and (len(paths) > 1 or os.path.isdir(paths[0])):
        raise UsageError("--rename would give several files one name; end it with /")
    for path in paths:
        poster.relative(path)
    return poster


def _publisher(options: Namespace) -> Publisher:
    from blobio.posts.publisher import Publisher

    publisher = Publisher(
        options.broker, options.exchange, options.declare_exchange, options.timeout
    )
    publisher.publish([])  # fail before any file is read
    return publisher


def _batches(posts: Iterator[list[Message]]) -> Iterator[list[Message]]:
    from blobio.posts.publisher import BATCH

    held: list[Message] = []
    since = time.monotonic()
    for messages in posts:
        held += messages
        if len(held) >= BATCH or time.monotonic() - since > _LONGEST_HOLD:
            yield from (held[start : start + BATCH] for start in range(0, len(held), BATCH))
            held, since = [], time.monotonic()
    if held:
        yield held


def _posts_under(
    top: str, poster: Poster, fail: Callable[[BaseException], None]
) -> Iterator[list[Message]]:
    """Yield the posts for each folder before those for what is in it. Only `top` is followed."""
    pending = [top]
    while pending:
        path = pending.pop()
        try:
            if is_private(poster.relative(path)):
                continue
            time_ns, status = time.time_ns(), os.stat(path, follow_symlinks=path == top)
            if not can_announce(status):
                say(f"{path}: skipped: not a file, a folder or a link")
                continue
            yield poster.announce(path, status, time_ns)
            if stat.S_ISDIR(status.st_mode):
                pending += [os.path.join(path, name) for name in sorted(os.listdir(path))[::-1]]
        except (BlobioError, OSError) as error:
            fail(error)


def run_post(arguments: list[str]) -> int:
    command = _PostCommand(
        "post",
        "Announce files, folders and links over AMQP, in Sarracenia's format. Folders recurse.",
        "blobio post /srv/www/maps --broker amqp://ana@mq.example/ --exchange xs_ana \\\n"
        "  --base-url https://files.example/ --base-dir /srv/www",
    )
    command.add_argument("paths", nargs="+", metavar="PATH")
    options = command.parse(arguments)
    poster = _poster(options, options.paths, ".")
    statuses = [OK]

    def fail(error: BaseException) -> None:
        statuses.append(report(error))

    posts = (each for top in options.paths for each in _posts_under(top, poster, fail))
    with _publisher(options) as publisher:
        for batch in _batches(posts):
            publisher.publish(batch)
    return max(statuses)


def run_watch(arguments: list[str]) -> int:
    command = _PostCommand(
        "watch",
        "Announce over AMQP each change in a folder, including those made since the last run.",
        "blobio watch /srv/www --broker amqp://ana@mq.example/ --exchange xs_ana \\\n"
        "  --base-url https://files.example/",
    )
    command.add_argument("folder", metavar="DIR")
    command.add_argument(
        "--existing", action="store_true", help="begin by announcing all that is already there"
    )
    command.add_argument("--state", metavar="DIR", help="default: under ~/.local/state/blobio")
    command.add_duration(
        "--rescan", None, "the pause between full scans; 0 for none (default: by the folder's size)"
    )
    options = command.parse(arguments)
    if not os.path.isdir(options.folder):
        raise UsageError(f"{options.folder} is not a folder")
    options.folder = os.path.abspath(options.folder)
    poster = _poster(options, [options.folder], options.folder)
    poster.dates_folders = True
    try:
        with ExitStack() as stack:
            _watch(options, poster, stack)
    except sqlite3.Error as error:
        raise BlobioError(f"{options.state}: {error}") from None
    return OK


def _watch(options: Namespace, poster: Poster, stack: ExitStack) -> None:
    from blobio.posts.watch.index import Index
    from blobio.posts.watch.watcher import Watcher

    is_stopping, top = catch_stop(), options.folder
    publisher = stack.enter_context(_publisher(options))
    feed = str(publisher.broker), publisher.exchange, poster.base_url, poster.rename
    default = default_state_folder("watch", top, poster.relative(top), *feed)
    is_chosen, options.state = bool(options.state), os.path.realpath(options.state or default)
    if (hidden := os.path.relpath(options.state, os.path.realpath(top))) == ".":
        raise UsageError("the watched folder cannot be the --state folder")
    path = f"{options.state}/index.db"
    try:
        stack.enter_context(lock_state_folder(options.state, "watcher"))
    except OSError as error:
        if is_chosen:
            raise
        say(f"{describe(error)}; without a --state, changes between runs are not posted")
        path = ""
    index = stack.enter_context(Index(path))
    watcher = stack.enter_context(Watcher(top, hidden, index, poster, options.rescan, say))
    if options.existing:
        index.outdate_all()
    elif index.is_new:
        watcher.pass_over_existing()
    index.commit()
    say(f"watching {top}")
    while not is_stopping():
        watcher.step(_TICK)
        index.pay(lambda batch: _publish_patiently(publisher, batch, options.timeout, is_stopping))
        publisher.tend()


def _publish_patiently(
    publisher: Publisher, batch: Sequence[Message], timeout: float, is_stopping: Callable[[], bool]
) -> None:
    """Outlast a broker's restart."""
    outage = Outage(say, "{cause}; trying again", "the broker is back")
    deadline = time.monotonic() + (timeout or float("inf"))
    while True:
        try:
            publisher.publish(batch)
        except Unavailable as error:
            if time.monotonic() > deadline or is_stopping():
                raise
            outage.failed(error)
            while not outage.may_try():
                time.sleep(_TICK)
        else:
            outage.ended()
            return
