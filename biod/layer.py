"""The form in which a layer tells the core what it adds.

A declaration names code and does not import it, so a layer that is off is never loaded.
"""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Any


class Hook:
    """`MODULE` or `MODULE:NAME`. With `when`, it applies only if one of those settings is set."""

    def __init__(self, target: str, when: tuple[str, ...] = ()) -> None:
        self._module, _, self._name = target.partition(":")
        self._when = when

    def applies(self, config: object) -> bool:
        return not self._when or any(getattr(config, name) for name in self._when)

    def load(self) -> Any:
        module = sys.modules.get(self._module) or __import__(self._module, fromlist=["_"])
        return getattr(module, self._name) if self._name else module


class Layer:
    def __init__(
        self,
        *,
        settings: Hook | None = None,
        helpers: Mapping[str, Hook] = {},
        sockets: Hook | None = None,
        chore: Hook | None = None,
        store: Hook | None = None,
        dialects: Mapping[str, Hook] = {},
        verbs: Mapping[str, Hook] = {},
        routes: Mapping[str, Hook] = {},
        gauges: Hook | None = None,
        health: Hook | None = None,
        counted: tuple[str, ...] = (),
        guarded: tuple[str, ...] = (),
        events: Mapping[str, tuple[str, str]] = {},
    ) -> None:
        self.settings = settings  # a module with TITLE, SETTINGS and perhaps complete(config)
        self.helpers = helpers  # by the name that ps shows: run(context, sockets)
        self.sockets = sockets  # its helper's, in run/: each name's mode, or None for socket-mode
        self.chore = chore  # made with the context; the arborist calls its check() often
        self.store = store  # attach(root, config) puts another store in front of the root's
        self.dialects = dialects  # each a module that does what requests.dispatch.Dialect says
        self.verbs = verbs  # of the framed protocol: handle(session, size, arguments)
        self.routes = routes  # of the gateway, by the start of the path: handle(exchange)
        self.gauges = gauges  # given the context, yields each metric's name, meaning and samples
        self.health = health  # given the context, returns whether it can serve, and a line or two
        self.counted = counted  # words for access rules, whose requests are counted
        self.guarded = guarded  # words for access rules, and no more
        self.events = events  # counters: each one's name as a metric, and its meaning
