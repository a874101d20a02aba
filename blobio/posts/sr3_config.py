"""Reading one of Sarracenia's subscription files, as the options that mean the same."""

from __future__ import annotations

import os
import re
import socket
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from blobio.errors import UsageError
from blobio.posts.mirror.layout import VARIABLE
from blobio.text import content_lines

_DEEPEST_INCLUDE = 16
_MOST_JOBS = 64
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "M": 2630880, "y": 31557600}
_DURATION = re.compile(r"(\d{1,9}(?:\.\d*)?)([smhdwMy]|$)")
_REFERENCE = re.compile(r"\$\{([^}]*)\}")
# Names are compared in lower case and without `_`, which covers most of sr3's older spellings.
_SYNONYMS = {
    "acceptunmatch": "acceptunmatched",
    "bindqueue": "queuebind",
    "config": "include",
    "expiry": "expire",
    "instance": "instances",
    "notifyonly": "nodownload",
    "postdocumentroot": "postbasedir",
    "queue": "queuename",
    "reportback": "report",
}
# These tune sr3's own processes and logs, or ask for what is always done here.
_WITHOUT_EFFECT = re.compile(
    r"log\w*|debug|batch|prefetch|attempts|housekeeping|heartbeat|sleep|bufsize|accel\w+|inflight"
    r"|runstatethreshold\w+|statehost|queueshare|queuedeclare|exchangedeclare|nodupettl"
    r"|suppressduplicates|set"
)
_ALWAYS = {"durable": True, "overwrite": True, "permcopy": True, "timecopy": True}
_ALWAYS |= dict.fromkeys(("acceptsizewrong", "delete", "reset"), False)
_SOURCES = ("sourcefromexchange", "sourcefrommessage")
_FIRST_STEPS: dict[str, str | bool] = {
    "directory": ".",
    "mirrors": False,
    "strip": "0",
    "flatten": "/",
}
_KEPT = re.compile(
    r"(post)?exchange(suffix)?|source|topicprefix|reportexchange|post(broker|base(url|dir))"
)


@dataclass
class Sr3Config:
    flags: list[str] = field(default_factory=list)
    steps: list[tuple[str, str | bool, str]] = field(default_factory=list)  # those in order
    broker: str = ""
    exchanges: list[str] = field(default_factory=list)
    bindings: set[tuple[str, str]] | None = None  # exchange and topic
    unhonoured: list[str] = field(default_factory=list)  # each with its place in the file


def read_config(path: str) -> Sr3Config:
    """As sr3 does, begin with any default.conf in the folder above a `subscribe` folder."""
    reader = _Reader(os.path.basename(path).removesuffix(".conf"))
    folder = os.path.dirname(os.path.abspath(path))
    if os.path.basename(folder) == "subscribe":
        home = os.path.dirname(folder)
        if os.path.exists(credentials := f"{home}/credentials.conf"):
            reader.config.flags.append(f"--credentials={credentials}")
        for default in filter(os.path.exists, (f"{home}/default.conf", f"{folder}/default.inc")):
            reader.read(default, _DEEPEST_INCLUDE)
    reader.read(path, _DEEPEST_INCLUDE)
    return reader.finish(path)


class _Reader:
    def __init__(self, name: str) -> None:
        self.config = Sr3Config()
        self._where = ""
        for option, default in _FIRST_STEPS.items():
            self._step(option, default)
        self._variables = {"HOSTNAME": socket.gethostname(), **os.environ}
        self._variables |= {"CONFIG": name, "COMPONENT": "subscribe", "PROGRAM": "subscribe"}
        self._settings: dict[str, str] = {}
        self._bindings: set[tuple[str, str]] = set()
        self._is_other_broker = False

    def read(self, path: str, depth: int) -> None:
        with open(path, "rb") as file:
            lines = [(number, line.split()) for number, line in content_lines(file, path)]
        for number, words in lines:
            self._where, name = f"{path}, line {number}", words[0].lower().replace("_", "")
            name, included = _SYNONYMS.get(name, name), ""
            try:
                if name == "include":
                    included = os.path.expanduser(self._value(words[1:2]))
                    if not depth:
                        raise UsageError(f"includes are nested over {_DEEPEST_INCLUDE} deep")
                elif obstacle := self._obey(name, words[1:]):
                    complaint = f"{self._where}: cannot honour {words[0][:80]}: {obstacle}"
                    self.config.unhonoured.append(complaint)
            except UsageError as error:
                raise UsageError(f"{self._where}: {words[0]}: {error}") from None
            if included:
                self.read(os.path.join(os.path.dirname(path), included), depth - 1)

    def _obey(self, name: str, words: list[str]) -> str:
        """Return why the option cannot be honoured, if it cannot."""
        flags = self.config.flags
        is_on = not words or words[0].lower() in ("true", "yes", "on", "1")
        if name in ("accept", "reject"):
            self._step(f"{name}-url", self._value(words[:1]))
            return "only its pattern is used" if words[1:] and words[1][0] != "#" else ""
        if name in ("subtopic", "topic"):
            self._bind(self._value(words[:1]), has_prefix=name == "topic")
        elif name == "broker":
            return self._set_broker(self._value(words[:1]))
        elif name == "directory":
            self._step(name, os.path.expanduser(self._value(words, per_post=True)))
        elif name == "mirror":
            self._step("mirrors", is_on)
        elif name in ("strip", "flatten"):
            value = self._value(words[:1])
            self._step(name, value.removeprefix("/") if name == "strip" else value)
        elif name in ("expire", "timeout", "retryttl"):
            seconds = _seconds(self._value(words[:1]))
            flags.append(f"--{name.replace('retryttl', 'retry-for')}={seconds:f}")
        elif name == "instances":
            if not (count := self._value(words[:1])).isdecimal():
                raise UsageError(f"{count[:40]!r} is not a number")
            flags.append(f"--jobs={min(max(4, int(count[:9])), _MOST_JOBS)}")
        elif name == "queuename":
            if re.search("RAND8|QUEUESHARE|INSTANCE", " ".join(words)):
                return "the queue gets a random name of blobio's instead"
            flags.append(f"--queue={self._value(words[:1])}")
        elif name == "declare":  # all but variables are for a broker's administrator
            if words[:1] in (["env"], ["envvar"], ["var"], ["value"]):
                variable, _, value = self._value(words[1:]).partition("=")
                self._variables[variable] = value
        elif name in ("download", "nodownload"):
            self._settings["download"] = str(is_on == (name == "download"))
        elif name in ("acceptunmatched", "queuebind", "report") or name in _SOURCES:
            self._settings[name] = str(is_on)
        elif _KEPT.fullmatch(name):
            self._settings[name] = self._value(words[:1], per_post=name == "postbaseurl")
        elif name in _ALWAYS:
            return "" if is_on == _ALWAYS[name] else f"it is always {'off' if is_on else 'on'}"
        elif name in ("callback", "flowcb", "flowcallback") and words[:1] == ["log"]:
            flags.append("--verbose")
        elif re.fullmatch(r"(flow)?(callback|cb)\w*|(on|do)[a-z]+|plugin", name):
            return "sr3's plugins are not run; see --run"
        elif not _WITHOUT_EFFECT.fullmatch(name):
            return "blobio has no such option"
        return ""

    def _step(self, option: str, value: str | bool) -> None:
        self.config.steps.append((option, value, self._where))

    def _value(self, words: list[str], per_post: bool = False) -> str:
        def fill(reference: re.Match[str]) -> str:
            if per_post and VARIABLE.fullmatch(reference[0]):
                return reference[0]
            if reference[1] not in self._variables:
                raise UsageError(f"{reference[0]} is not set")
            return self._variables[reference[1]]

        if not words:
            raise UsageError("a value is needed")
        if any("\0" in word for word in words):
            raise UsageError("the value holds a NUL")
        return _REFERENCE.sub(fill, " ".join(words))

    def _set_broker(self, url: str) -> str:
        if "@" not in url:
            url = url.replace("://", "://anonymous@", 1)
        self._is_other_broker = bool(self._bindings) and url != self.config.broker
        if self._is_other_broker:
            return "a subscriber reads one broker, so start another for this one"
        self.config.broker, self._variables["BROKER_USER"] = url, _user_of(url)
        return ""

    def _exchange(self, prefix: str, broker: str) -> str:
        if named := self._settings.get(f"{prefix}exchange"):
            return named
        user, suffix = _user_of(broker), self._settings.get(f"{prefix}exchangesuffix")
        return ("xpublic" if user == "anonymous" else f"xs_{user}") + (f"_{suffix}" * bool(suffix))

    def _bind(self, topic: str, has_prefix: bool) -> None:
        prefix = self._settings.get("topicprefix", "v03").replace("/", ".")
        if not has_prefix and prefix.lower() not in ("none", "off", "false"):
            topic = f"{prefix}.{topic}"
        if not self._is_other_broker:
            self._bindings.add((self._exchange("", self.config.broker), topic))

    def finish(self, path: str) -> Sr3Config:
        config, settings = self.config, self._settings
        if not self._bindings and config.broker:
            self._bind("#", has_prefix=False)
        config.bindings = set() if settings.get("queuebind") == "False" else self._bindings or None
        if "postbasedir" in settings:  # it replaces the first step, the default directory
            config.steps[0] = "directory", os.path.expanduser(settings["postbasedir"]), path
        is_open = settings.get("acceptunmatched") != "False"
        self._step("accept-url" if is_open else "reject-url", "")
        if settings.get("sourcefrommessage") != "True":
            config.steps = [
                (name, str(value).replace("${SOURCE}", self._source()), where)
                if name == "directory"
                else (name, value, where)
                for name, value, where in config.steps
            ]
        if config.broker:
            config.flags.append(f"--broker={config.broker}")
        config.exchanges = sorted({exchange for exchange, _ in self._bindings})
        if settings.get("report") == "True":
            exchange = settings.get("reportexchange") or f"xr_{_user_of(config.broker)}"
            config.flags.append(f"--report-exchange={exchange}")
        downloads = settings.get("download") != "False"
        config.flags += [] if downloads else ["--no-download"]
        if "postbroker" in settings and (obstacle := self._repost(downloads)):
            config.unhonoured.append(f"{path}: cannot honour post_broker: {obstacle}")
        return config

    def _source(self) -> str:
        """Unless told to, sr3 does not believe what a post says of its source."""
        owner = re.match("xs_([^_]+)", self._exchange("", self.config.broker))
        if owner and self._settings.get("sourcefromexchange") == "True":
            return self._settings.get("source", owner[1])
        return self._settings.get("source", _user_of(self.config.broker))

    def _repost(self, downloads: bool) -> str:
        settings, flags = self._settings, self.config.flags
        broker, url = settings["postbroker"], settings.get("postbaseurl", "")
        if not broker.startswith("amqp"):
            return "only AMQP is spoken"
        if downloads and (not url or "${" in url):
            return "reposts need a post_baseUrl that is the same for all posts"
        exchange = self._exchange("post", broker)
        flags += ["--repost", f"--post-broker={broker}", f"--post-exchange={exchange}"]
        if downloads:
            folder = os.path.expanduser(settings.get("postbasedir", "/"))
            flags += [f"--post-base-url={url}", f"--post-base-dir={folder}"]
        return ""


def _user_of(url: str) -> str:
    try:
        return urlsplit(url).username or "anonymous"
    except ValueError:  # the broker's own parser will say what is wrong
        return ""


def _seconds(text: str) -> float:
    if text.lower() in ("none", "off", "false"):
        return 0
    if _DURATION.sub("", text):
        raise UsageError(f"{text[:40]!r} is not a duration such as 90s, 10m or 1h30m")
    return sum(float(number) * _UNITS[unit or "s"] for number, unit in _DURATION.findall(text))
