"""`blobio subscribe`."""

from __future__ import annotations

import os
import resource
import socket
import sqlite3
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from blobio.cli.command import algorithm_for, transport_for
from blobio.cli.post_options import catch_stop
from blobio.cli.report import OK, say
from blobio.cli.subscribe_options import read_options
from blobio.errors import BlobioError, UsageError
from blobio.posts.database import default_state_folder, tag_of
from blobio.posts.fetch.base import Policy
from blobio.posts.mirror import staging
from blobio.posts.mirror.commands import Runner
from blobio.posts.mirror.folder import FolderTarget
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.selection import Selection
from blobio.posts.mirror.service import ServiceTarget
from blobio.posts.mirror.target import Target
from blobio.text import one_line

if TYPE_CHECKING:
    from blobio.posts.mirror.forwarder import Forwarder

_DESCRIPTORS = 16384  # each post under way may hold a file, a folder and a connection
_LEAST_MEMORY = 86400.0  # how long a post can outdate those that it has overtaken


def run_subscribe(arguments: list[str]) -> int:
    options = read_options(arguments)
    options.target = options.rules.top or options.service or options.post_exchange
    facts = str(options.broker), options.queue or _queue_stem(options), options.target
    options.state = os.path.realpath(options.state or default_state_folder("subscribe", *facts))
    for folder in options.rules.folders:
        if f"{options.state}/".startswith(os.path.join(folder, "")):
            raise UsageError(f"posts could overwrite {options.state}; give a --state outside DIR")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
    try:
        with ExitStack() as stack:
            _subscribe(options, stack)
    except sqlite3.Error as error:
        raise BlobioError(f"{options.state}: {error}") from None
    return OK


def _subscribe(options: Namespace, stack: ExitStack) -> None:
    # These load pika, which `--help` must do without.
    from blobio.posts.mirror.ledger import Ledger
    from blobio.posts.mirror.pipeline import Pipeline
    from blobio.posts.mirror.relay import Relay
    from blobio.posts.mirror.state import State
    from blobio.posts.mirror.subscription import Subscription

    is_stopping = catch_stop()
    memory = max(options.retry_for, _LEAST_MEMORY)
    state = stack.enter_context(State(options.state, options.winnow_age, memory))
    target = Target() if options.no_download else _open_target(options, stack)
    forwarders = [stack.enter_context(forwarder) for forwarder in _start_forwarders(options)]

    def on_commit(jobs: Sequence[Job] = (), news: Sequence[str] = ()) -> None:
        for forwarder in forwarders:
            forwarder.wake()
        if options.verbose:
            _print_changes(jobs)
            for path in news:
                _print("announced", path)

    ledger = Ledger(
        state,
        target,
        say,
        options.retry_for,
        recheck=options.recheck,
        repost_url=options.post_base_url or "",
        reposts_blocks=options.repost and target.has_folders and not options.whole_reposts,
        cluster=options.cluster or "",
        reporter=options.broker.user if options.report_exchange else "",
        runs_command=bool(options.run),
    )
    selection = _selection(options)
    Subscription(
        options.broker,
        options.queue or _queue_stem(options) + state.queue_suffix(),
        options.bindings,
        options.declare_exchange,
        options.expire,
        options.timeout,
        state,
        Relay(ledger, selection, options.repost, lambda paths: on_commit(news=paths))
        if options.no_download
        else Pipeline(
            ledger, selection, _policy(options), options.jobs, options.max_size, on_commit
        ),
        say,
        is_stopping,
    ).run()


def _queue_stem(options: Namespace) -> str:
    """Sarracenia's brokers let a user create only queues that begin with q_USER."""
    tag = tag_of(sorted(options.exchange), options.target)
    return f"q_{options.broker.user[:100]}.blobio.{socket.gethostname()}.{tag}"


def _open_target(options: Namespace, stack: ExitStack) -> Target:
    target: Target
    if top := options.rules.top:
        target = FolderTarget(top, options.rules.folders[0], tag_of(options.state), say)
    else:
        transport = transport_for(options)
        target = ServiceTarget(transport, algorithm_for(options), f"{options.state}/staging")
    stack.enter_context(target)
    staging.sweep(target.staging)
    stack.callback(staging.sweep, target.staging)
    return target


def _selection(options: Namespace) -> Selection:
    others = [name.strip() for name in (options.gateway_for or "").split(",")]
    rules, otherwise, *_ = options.rules
    return Selection(rules, otherwise, options.cluster or "", others, options.keep_removed)


def _policy(options: Namespace) -> Policy:
    return Policy(
        options.timeout or None,
        [host.strip().lower() for hosts in options.allow_host for host in hosts.split(",")],
        options.allow_file,
        options.credentials,
        options.known_hosts,
        options.ssh_key,
    )


def _start_forwarders(options: Namespace) -> list[Forwarder]:
    from blobio.posts.mirror.forwarder import COMMANDS, REPORTS, REPOSTS, Forwarder
    from blobio.posts.publisher import Publisher

    routes = {
        REPOSTS: (options.post_broker or options.broker, options.post_exchange),
        REPORTS: (options.broker, options.report_exchange),
    }
    forwarders = [
        Forwarder(
            route,
            Publisher(broker, exchange, options.declare_exchange, options.timeout),
            options.state,
            say,
        )
        for route, (broker, exchange) in routes.items()
        if exchange
    ]
    if options.run:
        forwarders.append(Forwarder(COMMANDS, Runner(options.run, say), options.state, say))
    return forwarders


def _print_changes(jobs: Sequence[Job]) -> None:
    for job in jobs:
        if not job.failure and job.outcome is Outcome.CHANGED:
            _print("removed" if job.post.is_removal else "stored", job.location)


def _print(verb: str, path: str) -> None:
    print(verb, one_line(path), flush=True)
