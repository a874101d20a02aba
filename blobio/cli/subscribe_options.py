"""The options of `blobio subscribe`."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from functools import partial

from blobio.arguments import checked
from blobio.cli.command import size
from blobio.cli.post_options import BrokerCommand
from blobio.errors import UsageError
from blobio.posts.broker import Broker, parse_name
from blobio.posts.compose import parse_base_url
from blobio.posts.mirror.selection import bound_topics
from blobio.units import parse_count

_DAY = 86400.0


def _rule(accepts: bool, text: str) -> tuple[bool, re.Pattern[str]]:
    try:
        return accepts, re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise UsageError(f"{text[:40]!r} is not a regular expression: {error}") from None


class _SubscribeCommand(BrokerCommand):
    def add_list(self, flag: str, metavar: str, help_text: str) -> None:
        self.add_argument(flag, metavar=metavar, action="append", default=[], help=help_text)

    def add_choice_of_posts(self) -> None:
        self.add_name("--exchange", "NAME", "repeatable (default: xs_USER)", repeats=True)
        self.add_name("--topic", "PATTERN", "such as v02.post.maps.#; repeatable", repeats=True)
        self.add_name("--queue", "NAME", "default: one named after this host and the target")
        for flag, accepts in (("--accept", True), ("--reject", False)):
            self.add_argument(
                flag,
                metavar="REGEX",
                dest="rules",
                action="append",
                default=[],
                type=checked(partial(_rule, accepts)),
                help="sought in the path and in the URL; the first to match decides",
            )
        self.add_name("--gateway-for", "A,B", "with --cluster: also take posts for these sites")
        self.add_argument("--keep-removed", action="store_true", help="ignore posts of removals")

    def add_target(self) -> None:
        self.add_argument("--directory", metavar="DIR", help="mirror files into this folder")
        self.add_argument("--service", metavar="ADDRESS", help="store them as blobs here")
        self.add_algorithm("for blobs whose post has no udig (default: sha256)")
        self.add_argument("--state", metavar="DIR", help="default: under ~/.local/state/blobio")
        self.add_duration("--winnow-age", _DAY, "how long fingerprints are kept (default 1d)")
        self.add_argument("--verbose", action="store_true", help="print each change on stdout")
        self.set_defaults(trace=False)

    def add_downloads(self) -> None:
        self.add_list("--allow-host", "HOST[:PORT]", "download only from these; * is a wildcard")
        self.add_list("--allow-file", "DIR", "obey file: URLs below this folder")
        self.add_argument("--known-hosts", metavar="FILE", help="default: ~/.ssh/known_hosts")
        self.add_list("--ssh-key", "FILE", "default: the SSH agent's keys, and those in ~/.ssh")
        self.add_argument(
            "--jobs",
            metavar="N",
            type=checked(partial(parse_count, most=64)),
            default=4,
            help="downloads at once from each server (default 4)",
        )
        self.add_argument(
            "--max-size",
            metavar="SIZE",
            type=checked(size),
            default=1 << 40,
            help="the largest file to take (default 1T)",
        )
        self.add_duration("--retry-for", 2 * _DAY, "how long to retry a download (default 2d)")

    def add_next_hop(self) -> None:
        self.add_argument("--repost", action="store_true", help="announce each copy in turn")
        self.add_name("--post-exchange", "NAME", "where to repost")
        self.add_argument(
            "--post-broker", metavar="URL", type=checked(Broker), help="default: --broker"
        )
        self.add_argument(
            "--post-base-url",
            metavar="URL",
            type=checked(parse_base_url),
            help="the URL that serves DIR, or the service's gateway",
        )
        self.add_name("--report-exchange", "NAME", "send a report on each post to this exchange")


def read_options(arguments: list[str]) -> Namespace:
    command = _SubscribeCommand(
        "subscribe",
        "Mirror what is announced over AMQP into a folder or a blob service, until stopped.",
        "blobio subscribe --broker amqp://ana@mq.example/ --exchange xs_bob \\\n"
        "  --topic 'v02.post.maps.#' --allow-host files.example --directory /srv/mirror",
    )
    command.add_target()
    command.add_choice_of_posts()
    command.add_downloads()
    command.add_next_hop()
    options = command.parse(arguments)
    if bool(options.directory) == bool(options.service):
        command.error("give either --directory or --service")
    if options.repost and not (options.post_exchange and options.post_base_url):
        command.error("--repost needs --post-exchange and --post-base-url")
    if not options.repost and (
        options.post_exchange or options.post_base_url or options.post_broker
    ):
        command.error("the --post- options mean nothing without --repost")
    if options.gateway_for and not options.cluster:
        command.error("--gateway-for needs --cluster")
    if options.winnow_age <= 0:
        command.error("--winnow-age must be more than 0, or reposts could circle for ever")
    for path in filter(None, [options.known_hosts, *options.ssh_key, *options.allow_file]):
        if not os.path.exists(path):
            raise UsageError(f"{path}: No such file or directory")
    options.exchange = options.exchange or [options.broker.default_exchange]
    options.topic = [parse_name(topic) for topic in bound_topics(options.topic)]
    return options
