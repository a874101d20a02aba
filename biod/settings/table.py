"""The table of settings. Each is a long flag, and a key in etc/biod.toml."""

from __future__ import annotations

from biod.layers import LAYERS
from biod.settings import values
from biod.settings.rules import parse_rule
from biod.settings.setting import Setting, path, switch
from blobio.udig import parse_algorithm
from blobio.units import parse_count, parse_seconds, parse_size

LAYER_MODULES = [layer.settings.load() for layer in LAYERS if layer.settings]

# fmt: off
GROUPS = {
    "where": [
        path("root", "DIR", "default: $BLOBIO_ROOT, else ~/.local/share/blobio"),
        Setting("listen", "ADDRESS", values.listen_address, repeats=True,
                anchor=values.anchored_address, help=(
            "HOST:PORT, [V6]:PORT, unix:PATH, bio4:HOST:PORT or http[s]://HOST:PORT; repeatable "
            "(default localhost:1797)")),
        Setting("port", "PORT", lambda text: parse_count(text, 0, 65535),
                "short for --listen localhost:PORT"),
        Setting("dialect", "NAME", values.dialect,
                "biod, bio4, http or https: for --port, --inetd and unnamed activated sockets"),
        Setting("socket-mode", "OCTAL", values.file_mode,
                "permissions of unix: sockets (default: by umask)"),
        path("tls-cert", "FILE", "the PEM certificate chain for https://"),
        path("tls-key", "FILE", "its private key (default: in the same file)"),
    ],
    "how to run": [
        Setting("prefork", "N|auto", values.pool_size,
                "reuse a pool of workers (default 0: fork one for each request)"),
        switch("daemon", "detach; returns once the server is ready"),
        switch("inetd", "serve one connection on stdin and stdout"),
        Setting("user", "NAME", values.user, "become this user after binding"),
        path("log-file", "FILE", "default: stderr, or log/biod.log with --daemon and --inetd"),
        Setting("grace", "SECONDS", parse_seconds, "for requests to end after TERM (default 30)"),
        switch("check-config", "check the settings and exit"),
    ],
    "limits and access": [
        Setting("net-timeout", "SECONDS", values.timeout, "longest wait for a client (default 20)"),
        Setting("request-timeout", "SECONDS", values.timeout,
                "deadline for the whole request line (default: --net-timeout)"),
        Setting("worker-timeout", "SECONDS", values.worker_timeout,
                "kill a worker that makes no progress for this long (default 120)"),
        Setting("min-rate", "SIZE", parse_size,
                "drop a client that stays below this many bytes a second (default 1K)"),
        Setting("max-rate", "SIZE", parse_size, "bytes a second per connection (default: any)"),
        Setting("max-blob-size", "SIZE", values.positive_size, "default 1T"),
        Setting("min-free", "SIZE", parse_size, "refuse puts that leave less free (default 0)"),
        Setting("max-workers", "N", values.worker_count, "further clients wait (default 256)"),
        switch("read-only", "refuse every write, whatever the rules allow"),
        Setting("rule", "RULE", parse_rule, repeats=True, help=(
            "such as 'allow get,eat from 10.0.0.0/8'; repeatable, and the first match decides")),
    ],
    "storage": [
        switch("pack", "keep blobs of up to 1 MiB in packs, and not in a file each"),
        Setting("prune-every", "AGE", values.timeout,
                "this often, remove the blobs of forgotten names (default: never)"),
        switch("retain", "refuse take and prune"),
        switch("no-sync", "skip fsync: a power cut may then lose acknowledged blobs"),
        switch("trust-fs", "send blobs over 1 MiB without verifying them"),
        Setting("wrap-algorithm", "NAME", parse_algorithm, "names wrapped logs (default sha)"),
    ],
    **{module.TITLE: module.SETTINGS for module in LAYER_MODULES},
    "for scripts written for the C servers": [
        switch("in-foreground", "the default; overrides daemon in the file"),
        Setting("brr-mask", "HEX", values.unrecorded_verbs, "bio4d's mask of verbs to record"),
        Setting("rrd-duration", "SECONDS", str, "ignored"),
        Setting("rrd-sample-duration", "SECONDS", str, "ignored"),
    ],
}
# fmt: on
SETTINGS = {setting.name: setting for group in GROUPS.values() for setting in group}
