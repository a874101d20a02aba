"""The options of `blobio subscribe`."""

from __future__ import annotations

import os
from argparse import Namespace
from functools import partial

from blobio.arguments import HELP_FLAGS, Parser, checked
from blobio.cli.command import size
from blobio.cli.post_options import BrokerCommand
from blobio.cli.report import say
from blobio.cli.subscribe_rules import add_rule_options, build_rules, steps_of
from blobio.errors import UsageError
from blobio.posts.broker import Broker, parse_name
from blobio.posts.compose import parse_base_url
from blobio.posts.mirror.commands import parse_command
from blobio.posts.mirror.selection import bound_topics
from blobio.posts.sr3_config import Sr3Config, read_config
from blobio.units import parse_count

_DAY = 86400.0


class _SubscribeCommand(BrokerCommand):
    def add_list(self, flag: str, metavar: str, help_text: str) -> None:
        self.add_argument(flag, metavar=metavar, action="append", default=[], help=help_text)

    def add_choice_of_posts(self) -> None:
        self.add_name("--exchange", "NAME", "repeatable (default: xs_USER)", repeats=True)
        self.add_name("--topic", "PATTERN", "such as v02.post.maps.#; repeatable", repeats=True)
        self.add_name("--queue", "NAME", "default: one with a random name, kept in the state")
        self.add_duration("--expire", 0, "have the broker drop a new queue if it is unused so long")
        self.add_name("--gateway-for", "A,B", "with --cluster: also take posts for these sites")
        self.add_argument("--keep-removed", action="store_true", help="ignore posts of removals")

    def add_target(self) -> None:
        self.add_argument("--config", metavar="FILE", help="an sr3 subscription; flags add to it")
        add_rule_options(self)
        self.add_argument("--service", metavar="ADDRESS", help="store files as blobs here instead")
        self.add_argument("--no-download", action="store_true", help="only winnow and --repost")
        self.add_algorithm("for blobs whose post has no udig (default: sha256)")
        self.add_argument("--state", metavar="DIR", help="default: under ~/.local/state/blobio")
        self.add_duration("--winnow-age", _DAY, "how long fingerprints are kept (default 1d)")
        self.add_duration("--recheck", 0, "check each copy this often, and mend it if need be")
        self.add_argument(
            "--run",
            metavar="COMMAND",
            type=checked(parse_command),
            help="run this on each file that arrives, with its path as the last argument",
        )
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
        self.add_argument("--post-base-dir", metavar="DIR", help="what that URL serves, if not DIR")
        self.add_argument(
            "--whole-reposts", action="store_true", help="do not pass blocks on as they arrive"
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
    config = _config_in(arguments)
    for line in config.unhonoured:
        say(line)
    options = command.parse([*config.flags, *arguments])
    steps = steps_of(config, options.steps) if options.config else options.steps
    if options.no_download or (options.config and options.service):
        steps = [step for step in steps if step[0] != "directory"]
    options.rules = build_rules(steps, options.post_base_dir)
    _check(options, command)
    if config.bindings is None or options.exchange or options.topic:
        options.exchange = options.exchange or config.exchanges or [options.broker.default_exchange]
        topics = [parse_name(topic) for topic in bound_topics(options.topic)]
        options.bindings = {(exchange, topic) for exchange in options.exchange for topic in topics}
    else:
        options.exchange = config.exchanges
        options.bindings = {
            (parse_name(name), parse_name(topic)) for name, topic in config.bindings
        }
    return options


def _config_in(arguments: list[str]) -> Sr3Config:
    finder = Parser("blobio subscribe", "", "")
    finder.add_argument("--config")
    path = finder.parse_known_args([word for word in arguments if word not in HELP_FLAGS])[0].config
    return read_config(path) if path else Sr3Config()


def _check(options: Namespace, command: _SubscribeCommand) -> None:
    if bool(options.rules.top) + bool(options.service) + options.no_download != 1:
        command.error("give either --directory or --service, or else --no-download")
    if options.no_download:
        if options.post_base_url or options.run or options.recheck or options.report_exchange:
            command.error("--no-download leaves no copy to serve, run on, recheck or report")
        if not (options.repost or options.config):
            command.error("--no-download needs --repost")
    if options.repost and not options.post_exchange:
        command.error("--repost needs --post-exchange")
    if options.repost and not (options.post_base_url or options.no_download):
        command.error("--repost needs --post-base-url")
    for_reposts = "post_exchange", "post_base_url", "post_base_dir", "post_broker", "whole_reposts"
    for name in for_reposts:
        if getattr(options, name) and not options.repost:
            command.error(f"--{name.replace('_', '-')} means nothing without --repost")
    if options.gateway_for and not options.cluster:
        command.error("--gateway-for needs --cluster")
    if options.winnow_age <= 0:
        command.error("--winnow-age must be more than 0, or reposts could circle for ever")
    for path in filter(None, [options.known_hosts, *options.ssh_key, *options.allow_file]):
        if not os.path.exists(path):
            raise UsageError(f"{path}: No such file or directory")
