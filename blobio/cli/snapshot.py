"""blobio save and restore."""

from __future__ import annotations

import gc
import json
import os

from blobio.arguments import checked
from blobio.cli.command import Command, algorithm_for, dialer_for, open_input, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import FAILED, NO, OK, explain, plural, say
from blobio.errors import Refused, UsageError
from blobio.snapshots.results import Problem
from blobio.snapshots.versions import open_snapshot
from blobio.text import numbered_lines
from blobio.units import format_size, parse_count
from blobio.unix.parallel import cores

SNAPSHOT_HELP = "a udig, a NAME, or NAME@VERSION with a version's number or a date"
_MOST_CORES = 8
_GC_EVERY = 20_000  # new objects; the many entries have no cycles


class _Problems:
    """Names each on stderr, and keeps the exit status."""

    def __init__(self, folder: str) -> None:
        self.status = OK
        self.failures = 0
        self._folder = folder

    def report(self, problem: Problem) -> None:
        reason, is_refusal = problem.reason, isinstance(problem.error, Refused)
        if problem.error and is_refusal:
            reason = reason.replace(str(problem.error), explain(problem.error))
        say(f"{os.path.join(self._folder, problem.path)}: {reason}")
        if problem.error:
            self.failures += 1
            self.status = max(self.status, NO if is_refusal else FAILED)

    def summary(self) -> str:
        return f"; {plural(self.failures, 'path')} above had trouble" if self.failures else ""


def _add_jobs(command: Command) -> None:
    """One more than the cores, since each worker waits for a disk some of the time."""
    command.add_argument(
        "--jobs",
        metavar="N",
        type=checked(lambda text: parse_count(text, 1, 256)),
        default=min(cores(), _MOST_CORES) + 1,
        help=f"processes (default: one more than the cores, up to {_MOST_CORES + 1})",
    )


def run_save(arguments: list[str]) -> int:
    command = Command(
        "save",
        "Save a folder as the next version of a name, and print the snapshot's udig.\n"
        "If a file cannot be read, the rest is saved and the exit status is 3.",
        "blobio save ~/photos --as photos --exclude '*.tmp'",
    )
    command.add_argument("folder", metavar="DIR")
    command.add_argument("--as", dest="name", metavar="NAME", required=True, help="such as photos")
    command.add_argument(
        "--exclude",
        metavar="PATTERN",
        action="append",
        default=[],
        help="leave out what matches, as in .gitignore; may be repeated",
    )
    command.add_argument(
        "--exclude-from", metavar="FILE", action="append", default=[], help="a pattern on each line"
    )
    command.add_argument(
        "--reread", action="store_true", help="read and check files that seem unchanged, too"
    )
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_algorithm("default: sha256")
    _add_jobs(command)
    command.add_service()
    options = command.parse(arguments)
    from blobio.snapshots.save import Save

    patterns = []
    for path in options.exclude_from:
        with open_input(path) as file:
            patterns += [line for _, line in numbered_lines(file, path)]
    if not os.path.exists(options.folder):
        raise UsageError(f"there is no folder {options.folder!r}")
    problems = _Problems(options.folder)
    gc.set_threshold(_GC_EVERY)
    with transport_for(options) as transport, Progress("save") as progress:
        saved = Save(
            transport,
            str(dialer_for(options).address),
            algorithm_for(options),
            problems.report,
            patterns + options.exclude,
            options.reread,
            options.jobs,
            progress.advance,
        ).run(options.folder, options.name)
    version = saved.version
    if options.json:
        totals = {key: value for key, value in saved._asdict().items() if key != "version"}
        print(json.dumps(version._asdict() | totals | {"failures": problems.failures}, indent=2))
    else:
        print(version.udig, flush=True)
        say(
            f"saved {version.name}@{version.number}: {plural(saved.entries, 'item')}, "
            f"{format_size(saved.size)}; read {format_size(saved.bytes_read)}, "
            f"sent {format_size(saved.bytes_sent)}{problems.summary()}"
        )
    return problems.status


def run_restore(arguments: list[str]) -> int:
    command = Command(
        "restore",
        "Give DIR the contents of a saved folder. Other files in DIR stay. So does a file that\n"
        "differs, and then the exit status is 1. Run it again to resume.",
        "blobio restore photos ~/restored\n"
        "blobio restore photos@3 ~/photos 2030/cat.jpg --overwrite",
    )
    command.add_argument("snapshot", metavar="SNAPSHOT", help=SNAPSHOT_HELP)
    command.add_argument("folder", metavar="DIR")
    command.add_argument(
        "path", metavar="PATH", nargs="?", default="", help="restore only this, as DIR/PATH"
    )
    command.add_argument("--overwrite", action="store_true", help="replace the files that differ")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    _add_jobs(command)
    command.add_service()
    options = command.parse(arguments)
    from blobio.snapshots.restore import Restore

    problems = _Problems(options.folder)
    gc.set_threshold(_GC_EVERY)
    with transport_for(options) as transport:
        snapshot = open_snapshot(transport, options.snapshot)
        with Progress("restore", snapshot.lookup(options.path).size) as progress:
            restored = Restore(
                transport,
                snapshot,
                problems.report,
                options.overwrite,
                options.jobs,
                progress.advance,
            ).run(options.folder, options.path)
    if options.json:
        print(json.dumps(restored._asdict() | {"failures": problems.failures}, indent=2))
    else:
        say(
            f"restored {plural(restored.written, 'file')} ({format_size(restored.bytes_fetched)});"
            f" {restored.unchanged:,} already there{problems.summary()}"
        )
    return problems.status
