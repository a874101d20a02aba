"""`blobio post` and `blobio watch`."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from blobio.arguments import checked
from blobio.cli.command import size
from blobio.cli.post_options import BrokerCommand, catch_stop
from blobio.cli.report import OK, report, say
from blobio.errors import BlobioError, SourceChanged, Unavailable, UsageError
from blobio.files.folders import walk
from blobio.outage import Outage
from blobio.posts import sums
from blobio.posts.compose import parse_base_url
from blobio.posts.message import Malformed, Message
from blobio.posts.parse import safe_path
from blobio.posts.post import PRIVATE_PREFIX
from blobio.posts.poster import Poster

if TYPE_CHECKING:
    from blobio.posts.publisher import Publisher
    from blobio.posts.watcher import Watcher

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


def run_post(arguments: list[str]) -> int:
    command = _PostCommand(
        "post",
        "Announce files over AMQP, in Sarracenia's format. Folders recurse.",
        "blobio post /srv/www/maps --broker amqp://ana@mq.example/ --exchange xs_ana \\\n"
        "  --base-url https://files.example/ --base-dir /srv/www",
    )
    command.add_argument("paths", nargs="+", metavar="PATH")
    options = command.parse(arguments)
    poster = _poster(options, options.paths, ".")
    statuses = [OK]

    def fail(error: BaseException) -> None:
        statuses.append(report(error))

    def posts() -> Iterator[list[Message]]:
        for top in options.paths:
            for path, _ in walk(top, lambda path, kind: say(f"{path}: skipped: {kind}"), fail):
                try:
                    if f"/{PRIVATE_PREFIX}" not in f"/{poster.relative(path)}":
                        yield poster.announce(path)
                except (BlobioError, OSError) as error:
                    fail(error)

    with _publisher(options) as publisher:
        for batch in _batches(posts()):
            publisher.publish(batch)
    return max(statuses)


def run_watch(arguments: list[str]) -> int:
    command = _PostCommand(
        "watch",
        "Announce a folder's files over AMQP as they are finished, changed or removed.",
        "blobio watch /srv/www --broker amqp://ana@mq.example/ --exchange xs_ana \\\n"
        "  --base-url https://files.example/",
    )
    command.add_argument("folder", metavar="DIR")
    command.add_argument(
        "--existing", action="store_true", help="begin by announcing the files already there"
    )
    options = command.parse(arguments)
    if not os.path.isdir(options.folder):
        raise UsageError(f"{options.folder} is not a folder")
    poster = _poster(options, [options.folder], options.folder)

    from blobio.posts.watcher import Watcher

    is_stopping = catch_stop()
    top = os.path.abspath(options.folder)
    with _publisher(options) as publisher, Watcher(top, options.existing, report) as watcher:
        say(f"watching {top}")
        while not is_stopping():
            for batch in _batches(_posts_for(watcher, poster)):
                _publish_patiently(publisher, batch, options.timeout, is_stopping)
            publisher.tend()
    return OK


def _posts_for(watcher: Watcher, poster: Poster) -> Iterator[list[Message]]:
    from blobio.posts.watcher import Change

    for path, change in watcher.changes(_TICK):
        try:
            if change is Change.WRITTEN:
                yield poster.announce(path)
            elif change is Change.REMOVED or not poster.rename:  # renamed files have no folders
                yield [poster.announce_removal(path)]
        except (SourceChanged, FileNotFoundError):  # the event that says so is on its way
            pass
        except (BlobioError, OSError) as error:
            report(error)


def _publish_patiently(
    publisher: Publisher, batch: list[Message], timeout: float, is_stopping: Callable[[], bool]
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
