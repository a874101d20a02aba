"""The master: one loop, with no threads and no blob I/O, that keeps every other process going."""

from __future__ import annotations

import gc
import os
import select
import time

from biod import arborist, brr_logger, startup
from biod.master.acceptor import Acceptor
from biod.master.children import Children, Signal
from biod.master.helpers import Helpers
from biod.master.warm_up import warm_up
from biod.process import signals
from biod.process.context import NO_PIPE, Context
from biod.process.scoreboard import NO, OK, VERB, Scoreboard
from biod.requests.listeners import Listeners, bind_in_run
from biod.service import log
from biod.service.systemd import Notifier
from biod.service.title import set_title
from biod.settings.command_line import CommandLine
from biod.settings.config import MOST_WORKERS, Config
from blobio.errors import BlobioError, describe
from blobio.text import one_line
from blobio.unix.disk import remove
from blobio.unix.status_socket import STATUS_SOCKET, format_counters

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from ssl import SSLContext

    from blobio.root import Root

_TICK = 0.05
_CROWDED_TICK = 0.002  # while a client waits for some worker to exit
_SLOW_TICK = 1.0
_LAST_WORDS = 1.0  # at a stop: for a request line to arrive, and for a worker to write its record
_HELPER_GRACE = 5.0
_FIXED_AT_START = ("user", "daemon", "inetd", "check_config")


class Master:
    def __init__(
        self, command_line: CommandLine, config: Config, root: Root, listeners: Listeners
    ) -> None:
        self._command_line = command_line
        self._listeners = listeners
        self._started = time.time()
        self._signals = signals.wake_on(signals.TERM, signals.INT, signals.HUP)
        self._notifier = Notifier()
        self._lifeline = Signal()
        self._context = context = Context(config, root, Scoreboard(MOST_WORKERS + 64))
        context.lifeline = self._lifeline.fd
        arborist.sweep(root)
        context.records = brr_logger.open_pipe(root)
        self._poller = select.epoll()
        self._poller.register(self._signals, select.EPOLLIN)
        self._children = Children(context)
        self._acceptor = Acceptor(context, self._children, self._poller)
        self._helpers = Helpers(context, self._children)
        self._stop_at = 0.0
        self._reloads = 0
        self._reload_failure = ""
        self._next_slow_tick = 0.0
        self._status = bind_in_run(root.path, STATUS_SOCKET)
        self._poller.register(self._status.fd, select.EPOLLIN)

    def run(self, tls: SSLContext | None, on_ready: Callable[[], None]) -> None:
        self._context.tls = tls
        set_title(f"master {one_line(self._context.root.path)}")
        self._context.root.local.preload()
        warm_up(self._context)
        gc.freeze()
        try:
            self._helpers.bind_sockets(self._context.config)
            self._begin_generation()
            self._report_ready("ready")
            on_ready()
            self._loop()
        finally:
            self._shut_down()

    def _loop(self) -> None:
        acceptor, poll, reap = self._acceptor, self._poller.poll, self._children.reap
        next_tick = 0.0
        while not self._stop_at or self._is_draining():
            for fd, _ in poll(_CROWDED_TICK if acceptor.waiting.ready else _TICK, 16):
                if fd == self._signals:
                    self._handle_signals()
                elif fd == self._status.fd:
                    self._report_status()
                else:
                    acceptor.handle(fd)
            reap()
            acceptor.dispatch()
            if (now := time.monotonic()) >= next_tick:
                next_tick = now + _TICK
                self._tick(now)

    def _is_draining(self) -> bool:
        is_busy = self._children.workers or self._acceptor.waiting
        return bool(is_busy) and time.monotonic() < self._stop_at

    def _tick(self, now: float) -> None:
        self._helpers.replenish()
        self._acceptor.tick()
        self._notifier.ping()
        if self._stop_at:
            self._acceptor.waiting.expire(_LAST_WORDS)
        if now >= self._next_slow_tick:
            self._next_slow_tick = now + _SLOW_TICK
            self._children.kill_hung(self._context.config.worker_timeout)
            self._context.root.local.preload()  # the root may have gained packs
            log.roll_if_large(self._context.root.disk)
            if self._notifier and not self._stop_at:
                self._notifier.send(self._status_line())

    def _handle_signals(self) -> None:
        numbers = os.read(self._signals, 256)
        if signals.TERM in numbers or signals.INT in numbers:
            self._begin_stop()
        elif not self._stop_at:
            self._reload()

    def _begin_generation(self) -> None:
        self._context.listening = [listener.address for listener in self._listeners.all()]
        self._helpers.start()
        self._acceptor.open(self._listeners.all())

    def _report_ready(self, event: str) -> None:
        config, listeners = self._context.config, self._listeners.all()
        for notice in self._notices():
            log.warning(notice)
        for listener in listeners:
            log.info(f"listening on {listener.address}")
        model = f"{config.prefork} pre-forked workers" if config.prefork else "a fork per request"
        log.info(f"{event}: root {config.root}, {model}")
        self._notifier.send("READY=1", self._status_line())

    def _notices(self) -> list[str]:
        listeners = self._listeners
        return startup.notices(self._context.config, listeners.all()) + listeners.notices

    def _reload(self) -> None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        context, old = self._context, self._context.config
        self._reloads += 1
        self._reopen_log()
        try:
            config = self._command_line.load()
            for name in _FIXED_AT_START:
                if getattr(config, name) != getattr(old, name):
                    notice = f"{name.replace('_', '-')} changes only at a restart"
                    config.notices = [*config.notices, notice]
                    setattr(config, name, getattr(old, name))
            root = startup.open_root(config)
            tls = startup.load_tls(config, context.tls)
            startup.open_log(config, root)
            self._helpers.bind_sockets(config)
            dropped = startup.listen(self._listeners, config)
        except (BlobioError, OSError) as error:
            self._reload_failure = describe(error)
            self._reopen_log()
            self._helpers.close_unused_sockets()
            log.error(f"reload failed, so the old settings stay: {self._reload_failure}")
            self._notifier.send("READY=1")
            return
        self._reload_failure = ""
        context.configure(config, root)
        context.tls = tls
        if config.socket_mode != old.socket_mode:
            self._set_socket_modes(config)
        self._begin_generation()
        self._acceptor.accept_queued(dropped)
        for listener in dropped:
            listener.close()
        self._report_ready("reloaded")

    def _reopen_log(self) -> None:
        try:
            startup.open_log(self._context.config, self._context.root)
        except OSError as error:
            log.error(f"cannot reopen the log: {describe(error)}")

    def _set_socket_modes(self, config: Config) -> None:
        try:
            for listener in self._listeners.all():
                listener.set_mode(config.socket_mode)
            self._helpers.set_modes(config)
        except OSError as error:
            config.notices = [*config.notices, f"socket-mode needs a restart: {describe(error)}"]

    def _begin_stop(self) -> None:
        if self._stop_at:  # asked twice: stop waiting
            self._stop_at = time.monotonic()
            return
        log.info("stopping")
        grace = self._context.config.grace
        longest = int((grace + _LAST_WORDS + 2 * _HELPER_GRACE) * 1e6)  # TimeoutStopSec may be less
        self._notifier.send("STOPPING=1", "STATUS=draining", f"EXTEND_TIMEOUT_USEC={longest}")
        self._stop_at = time.monotonic() + grace
        inherited = self._listeners.inherited  # their queues wait for the next start
        self._acceptor.close([each for each in self._listeners.all() if each not in inherited])
        self._listeners.close()

    def _shut_down(self) -> None:
        context, children = self._context, self._children
        self._acceptor.role.stop()
        self._lifeline.send()
        if not children.wait(_LAST_WORDS, lambda: not children.workers):
            log.warning("killing the workers that outlasted the grace time")
            children.kill_all()
        if context.records != NO_PIPE:  # keep its contents, but let the logger see its writers end
            reader = os.open(f"/proc/self/fd/{context.records}", os.O_RDONLY | os.O_NONBLOCK)
            os.close(context.records)
            context.records = reader
        self._helpers.stop()
        if not children.wait(_HELPER_GRACE, lambda: not children):
            children.kill_all()
            children.wait(_HELPER_GRACE, lambda: not children)
        try:
            brr_logger.flush(context.root, context.records, sync=True)
            remove(context.root.log.pipe)
        except OSError as error:
            log.error(f"the last records could not be saved: {describe(error)}")
        arborist.sweep(context.root)
        self._status.close()
        log.info("stopped")

    def _status_line(self) -> str:
        total = self._context.board.total
        requests = sum(total(base + OK) + total(base + NO) for base in VERB.values())
        return f"STATUS={requests} requests served, {self._children.workers} workers"

    def _report_status(self) -> None:
        counters = {
            "pid": os.getpid(),
            "started": self._started,
            "listening": [str(listener.address) for listener in self._listeners.all()],
            "upstream": self._context.store.upstream_name,
            "cache": self._context.store.cache_name,
            "spaces": {name: table["size"] for name, table in self._context.config.space.items()},
            "retains": self._context.config.retain,
            "workers": self._children.workers,
            "reloads": self._reloads,
            "reload_failure": self._reload_failure,
            "notices": self._notices(),
            **self._context.board.summary(),
        }
        try:
            arrival = self._status.accept()
        except OSError:  # out of descriptors: do not spin
            time.sleep(_TICK)
            return
        if arrival:
            try:
                os.write(arrival[0], format_counters(counters))
            except OSError:
                pass
            os.close(arrival[0])
