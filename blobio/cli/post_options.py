"""What `post`, `watch` and `subscribe` share: their broker options, and how they are stopped."""

from __future__ import annotations

import importlib
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import NoReturn

from setproctitle import setproctitle

from blobio.arguments import checked
from blobio.cli.command import Command, seconds
from blobio.client import DEFAULT_TIMEOUT
from blobio.errors import UsageError
from blobio.extras import require
from blobio.posts.broker import Broker, parse_name
from blobio.posts.credentials import Credentials
from blobio.posts.message import without_passwords


class BrokerCommand(Command):
    def __init__(self, name: str, description: str, example: str) -> None:
        super().__init__(name, description, example)
        self.add_argument(
            "--broker",
            metavar="URL",
            type=checked(Broker),
            default=os.environ.get("BLOBIO_BROKER") or None,
            help="amqp[s]://USER:PASSWORD@HOST[:PORT][/VHOST] (default: $BLOBIO_BROKER)",
        )
        self.add_argument(
            "--credentials", metavar="FILE", help="passwords, as URLs that hold them, one a line"
        )
        self.add_argument(
            "--declare-exchange", action="store_true", help="create any exchange that is missing"
        )
        self.add_name("--cluster", "NAME", "this site's name, for from_cluster and to_clusters")
        self.add_argument(
            "--plugin",
            metavar="MODULE",
            action="append",
            default=[],
            help="import a module that calls blobio.posts.register_sum",
        )
        self.add_duration(
            "--timeout", DEFAULT_TIMEOUT, "longest silence to bear; 0 waits for ever (default 60)"
        )

    def add_name(self, flag: str, metavar: str, help_text: str, repeats: bool = False) -> None:
        self.add_argument(
            flag,
            metavar=metavar,
            type=checked(parse_name),
            action="append" if repeats else "store",
            help=help_text,
        )

    def add_duration(self, flag: str, default: float | None, help_text: str) -> None:
        self.add_argument(
            flag, metavar="TIME", type=checked(seconds), default=default, help=help_text
        )

    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))

    def parse(self, arguments: list[str]) -> Namespace:
        _hide_passwords_from_ps()
        options = super().parse(arguments)
        if options.broker is None:
            self.error("--broker is needed")
        require("posts")
        options.credentials = Credentials(options.credentials)
        for broker in vars(options).values():
            if isinstance(broker, Broker) and broker.password is None:
                place = broker.scheme, broker.host, broker.port, broker.user
                _, broker.password = options.credentials.login(*place)
        for module in options.plugin:
            try:
                importlib.import_module(module)
            except Exception as error:
                raise UsageError(f"cannot load the plugin {module}: {error}") from None
        return options


def _hide_passwords_from_ps() -> None:
    # A URL's password may hold anything, so all between the user and the last @ goes.
    words = [without_passwords(word.replace(" ", "%20")) for word in sys.argv[1:]]
    if words != [word.replace(" ", "%20") for word in sys.argv[1:]]:
        os.environ["SPT_NOENV"] = "1"  # the title is shorter, and needs no room from there
        setproctitle(" ".join(["blobio", *words]))


def catch_stop() -> Callable[[], bool]:
    """Return a function that says whether TERM or INT has come. A second one is not caught."""
    received = []

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, note)
    return lambda: bool(received)
