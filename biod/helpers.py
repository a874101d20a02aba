"""Which helpers a server has, and the sockets that the master holds open for them.

Since the master holds a helper's sockets, its clients queue through a respawn or a reload.
"""

from __future__ import annotations

import os

from biod import arborist, brr_logger
from biod.children import Children, Role
from biod.listeners import Listener, bind_in_run
from blobio.places import BACKING_SOCKET, CACHER_SOCKETS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.config import Config
    from biod.site import Site
    from blobio.address import Address


class Helpers:
    def __init__(self, site: Site, children: Children) -> None:
        self._site = site
        self._children = children
        self._roles: list[Role] = []
        self._sockets: dict[str, Listener] = {}
        self._chores, site.chores = os.pipe2(os.O_NONBLOCK)

    def bind_sockets(self, config: Config) -> None:
        """Do the part of `start` that can fail."""
        wanted = dict.fromkeys(CACHER_SOCKETS * config.cacher, config.socket_mode)
        for name, mode in (wanted | ({BACKING_SOCKET: 0o600} if config.backing else {})).items():
            if name not in self._sockets:
                self._sockets[name] = bind_in_run(config.root, name, mode)

    def start(self, listening: list[Address]) -> None:
        """Begin a generation of helpers, for the site's settings. The last one leaves."""
        config = self._site.config
        roles = [
            Role("brr-logger", brr_logger.run),
            Role("arborist", lambda site: arborist.run(site, self._chores), 1, [self._chores]),
        ]
        if config.parent or config.backing:
            relay = self._sockets[BACKING_SOCKET] if config.backing else None
            fds = [relay.fd] if relay else []
            roles.append(Role("uploader", lambda site: _run_uploader(site, relay), 1, fds))
        if config.announce:
            roles.append(Role("announcer", lambda site: _run_announcer(site, listening)))
        if config.cacher:
            named = {name: self._sockets[name].fd for name in CACHER_SOCKETS}
            roles.append(Role("cacher", lambda site: _run_cacher(site, named), 1, named.values()))
        self._replace(roles)

    def stop(self) -> None:
        self._replace([])

    def _replace(self, roles: list[Role]) -> None:
        for role in self._roles:
            role.stop()
            role.retire.close()
        self._roles = roles
        in_use = {fd for role in roles for fd in role.descriptors}
        for name in [name for name, held in self._sockets.items() if held.fd not in in_use]:
            self._sockets.pop(name).close()
        self.replenish()

    def replenish(self) -> None:
        for role in self._roles:
            self._children.replenish(role)


def _run_uploader(site: Site, relay: Listener | None) -> None:
    from biod.tiers import uploader

    uploader.run(site, relay)


def _run_cacher(site: Site, descriptors: dict[str, int]) -> None:
    from biod.cacher import helper

    helper.run(site, descriptors)


def _run_announcer(site: Site, listening: list[Address]) -> None:
    from biod.announcer import helper

    helper.run(site, listening)
