"""Which helpers a server has, and the sockets that the master holds open for them.

Since the master holds a helper's sockets, its clients queue through a respawn or a reload.
"""

from __future__ import annotations

import os

from biod import arborist, brr_logger
from biod.layers import LAYERS
from biod.master.children import Children, Role
from biod.requests.listeners import Listener, bind_in_run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.layer import Hook, Layer
    from biod.process.context import Context
    from biod.settings.config import Config


class Helpers:
    def __init__(self, context: Context, children: Children) -> None:
        self._context = context
        self._children = children
        self._roles: list[Role] = []
        self._sockets: dict[str, Listener] = {}
        self._chores, context.chores = os.pipe2(os.O_NONBLOCK)

    def bind_sockets(self, config: Config) -> None:
        """Do the part of `start` that can fail."""
        for layer in LAYERS:
            for name, mode in _sockets_of(layer, config).items():
                if name not in self._sockets:
                    self._sockets[name] = bind_in_run(config.root, name, mode or config.socket_mode)

    def set_modes(self, config: Config) -> None:
        for layer in LAYERS:
            for name, mode in _sockets_of(layer, config).items():
                self._sockets[name].set_mode(mode or config.socket_mode)

    def close_unused_sockets(self) -> None:
        in_use = {fd for role in self._roles for fd in role.descriptors}
        for name in [name for name, held in self._sockets.items() if held.fd not in in_use]:
            self._sockets.pop(name).close()

    def start(self) -> None:
        """Begin a generation of helpers, for the context's settings. The last one leaves."""
        config, chores = self._context.config, self._chores
        roles = [
            Role("brr-logger", brr_logger.run),
            Role("arborist", lambda context: arborist.run(context, chores), 1, [chores]),
        ]
        for layer in LAYERS:
            sockets = {name: self._sockets[name] for name in _sockets_of(layer, config)}
            roles += [
                _role(name, hook, sockets)
                for name, hook in layer.helpers.items()
                if hook.applies(config)
            ]
        self._replace(roles)

    def stop(self) -> None:
        self._replace([])

    def _replace(self, roles: list[Role]) -> None:
        for role in self._roles:
            role.stop()
            role.retire.close()
        self._roles = roles
        self.close_unused_sockets()
        self.replenish()

    def replenish(self) -> None:
        for role in self._roles:
            self._children.replenish(role)


def _sockets_of(layer: Layer, config: Config) -> dict[str, int | None]:
    return layer.sockets.load() if layer.sockets and layer.sockets.applies(config) else {}


def _role(name: str, hook: Hook, sockets: dict[str, Listener]) -> Role:
    """The helper's code is loaded in the helper, and so stays out of the master."""
    descriptors = [listener.fd for listener in sockets.values()]
    return Role(name, lambda context: hook.load()(context, sockets), 1, descriptors)
