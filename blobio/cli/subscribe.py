"""`blobio subscribe`."""

from __future__ import annotations

import hashlib
import os
import resource
import socket
import sqlite3
from argparse import Namespace
from contextlib import ExitStack
from typing import TYPE_CHECKING

from blobio.cli.command import algorithm_for, transport_for
from blobio.cli.post_options import catch_stop
from blobio.cli.report import OK, say
from blobio.cli.subscribe_options import read_options
from blobio.errors import BlobioError, UsageError
from blobio.posts.fetch.base import Policy
from blobio.posts.mirror import staging
from blobio.posts.mirror.folder import FolderTarget
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.selection import Selection
from blobio.posts.mirror.service import ServiceTarget
from blobio.posts.mirror.target import Target
from blobio.text import one_line

if TYPE_CHECKING:
    from blobio.posts.mirror.forwarder import Forwarder

_DESCRIPTORS = 16384  # each post under way may hold a file, a folder and a connection


def run_subscribe(arguments: list[str]) -> int:
    options = read_options(arguments)
    options.directory = options.directory and os.path.realpath(options.directory)
    options.queue = options.queue or _default_queue(options)
    options.state = os.path.realpath(options.state or _default_state(options))
    if options.directory and f"{options.state}/".startswith(os.path.join(options.directory, "")):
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
    from blobio.posts.mirror.state import State
    from blobio.posts.mirror.subscription import Subscription

    is_stopping = catch_stop()
    state = stack.enter_context(State(options.state, options.winnow_age))
    target = stack.enter_context(_open_target(options))
    staging.sweep(target.staging)
    stack.callback(staging.sweep, target.staging)
    forwarders = [stack.enter_context(forwarder) for forwarder in _start_forwarders(options)]

    def on_commit(jobs: list[Job]) -> None:
        for forwarder in forwarders:
            forwarder.wake()
        if options.verbose:
            _print_changes(jobs)

    ledger = Ledger(
        state,
        target,
        say,
        options.retry_for,
        options.post_base_url or "",
        options.cluster or "",
        options.broker.user if options.report_exchange else "",
    )
    pipeline = Pipeline(
        ledger, _selection(options), _policy(options), options.jobs, options.max_size, on_commit
    )
    Subscription(
        options.broker,
        options.queue,
        {(exchange, topic) for exchange in options.exchange for topic in options.topic},
        options.declare_exchange,
        options.timeout,
        state,
        pipeline,
        say,
        is_stopping,
    ).run()


def _tag(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]


def _default_queue(options: Namespace) -> str:
    """Sarracenia's brokers let a user create only queues that begin with q_USER."""
    tag = _tag(sorted(options.exchange), options.directory or options.service)
    return f"q_{options.broker.user[:100]}.blobio.{socket.gethostname()}.{tag}"


def _default_state(options: Namespace) -> str:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    tag = _tag(str(options.broker), options.queue, options.directory or options.service)
    return f"{home}/blobio/subscribe/{tag}"


def _open_target(options: Namespace) -> Target:
    if options.directory:
        return FolderTarget(options.directory, _tag(options.state), options.keep_removed)
    return ServiceTarget(transport_for(options), algorithm_for(options), f"{options.state}/staging")


def _selection(options: Namespace) -> Selection:
    others = [name.strip() for name in (options.gateway_for or "").split(",")]
    return Selection(options.rules, options.cluster or "", others, options.keep_removed)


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
    from blobio.posts.mirror.forwarder import REPORTS, REPOSTS, Forwarder
    from blobio.posts.publisher import Publisher

    routes = {
        REPOSTS: (options.post_broker or options.broker, options.post_exchange),
        REPORTS: (options.broker, options.report_exchange),
    }
    return [
        Forwarder(
            route,
            Publisher(broker, exchange, options.declare_exchange, options.timeout),
            options.state,
            say,
        )
        for route, (broker, exchange) in routes.items()
        if exchange
    ]


def _print_changes(jobs: list[Job]) -> None:
    for job in jobs:
        if not job.failure and job.outcome is Outcome.CHANGED:
            verb = "removed" if job.post.is_removal else "stored"
            print(verb, one_line(job.location), flush=True)
