"""blobio status."""

from __future__ import annotations

import json
import time
from typing import Any

import psutil

from blobio.cli import slot_roots
from blobio.cli.command import Command, root_for
from blobio.cli.report import NO, OK
from blobio.root import Root
from blobio.spaces import describe_spaces, format_spaces
from blobio.store.space import FreeSpace
from blobio.text import one_line
from blobio.units import format_size
from blobio.unix.disk import Disk
from blobio.unix.status_socket import read_counters


def run_status(arguments: list[str]) -> int:
    command = Command(
        "status",
        "Show the server that runs on a root: its processes, and its counters since it started.\n"
        "Exits 1 if none runs.",
        "blobio status --root /var/lib/biod --json",
    )
    command.add_root()
    command.add_argument("--json", action="store_true", help="print one JSON object")
    options = command.parse(arguments)
    status = _gather(root_for(options))
    print(
        json.dumps(status, indent=2) if options.json else "\n".join(map(one_line, _table(status)))
    )
    return OK if status["running"] else NO


def _gather(root: str) -> dict[str, Any]:
    counters = read_counters(root)
    status: dict[str, Any] = {
        "root": root,
        "running": counters is not None,
        "free_bytes": FreeSpace(f"{root}/data").total(),
        "slots": slot_roots.usage(root),
    }
    if packs := Root(root, create=False).local.packs():
        from blobio.store.packs.compaction import usage

        sizes = usage(packs).values()
        status["packs"] = {
            "count": len(sizes),
            "bytes": sum(size for size, _ in sizes),
            "waste_bytes": sum(waste for _, waste in sizes),
        }
    if counters is not None:
        status |= counters
        status["uptime_seconds"] = round(time.time() - status.pop("started"), 3)
        if cache := status.pop("cache"):
            from blobio.tiers.store import TieredStore
            from blobio.tiers.upstream import Upstream

            status["dirty"] = TieredStore(f"{root}/data", Disk(), cache, Upstream()).count_dirty()
        status["processes"] = _processes(status["pid"])
    status["spaces"] = describe_spaces(Root(root, create=False), status.get("spaces"))
    return status


def _processes(pid: int) -> list[dict[str, Any]]:
    try:
        master = psutil.Process(pid)
        family = [master, *sorted(master.children(recursive=True), key=lambda child: child.pid)]
    except psutil.Error:  # it runs in another pid namespace, or has just ended
        return []
    rows = []
    for process in family:
        try:
            with process.oneshot():
                if process.status() != psutil.STATUS_ZOMBIE:
                    rows.append(
                        {
                            "pid": process.pid,
                            "parent": process.ppid(),
                            "title": " ".join(process.cmdline()).strip(),
                            "rss_bytes": process.memory_info().rss,
                        }
                    )
        except psutil.Error:
            pass
    return rows


def _table(status: dict[str, Any]) -> list[str]:
    free = f"free       {format_size(status['free_bytes'])}"
    space = [free, *slot_roots.usage_lines(status["slots"])]
    if packs := status.get("packs"):
        size, waste = format_size(packs["bytes"]), format_size(packs["waste_bytes"])
        space.append(f"packs      {packs['count']:,}, with {size}, of which {waste} is waste")
    if not status["running"]:
        return [f"no server is running on {status['root']}", *space]
    minutes, seconds = divmod(int(status["uptime_seconds"]), 60)
    hours, minutes = divmod(minutes, 60)
    lines = [
        f"root       {status['root']}",
        f"listening  {'  '.join(status['listening'])}",
        f"uptime     {hours // 24}d {hours % 24:02}:{minutes:02}:{seconds:02}",
        *space,
        f"moved      {format_size(status['bytes_in'])} in, {format_size(status['bytes_out'])} out",
        *(f"{name.replace('_', ' '):<10} {count:,}" for name, count in status["events"].items()),
        *(
            f"{name:<10} {status[name]}"
            for name in ("dirty", "upstream")
            if status.get(name, "") != ""
        ),
        "",
        f"{'verb':<10}{'ok':>14}{'no':>14}{'bytes':>14}",
    ]
    for verb, row in status["requests"].items():
        lines.append(f"{verb:<10}{row['ok']:>14,}{row['no']:>14,}{format_size(row['bytes']):>14}")
    if status["spaces"]:
        lines += ["", *format_spaces(status["spaces"])]
    lines += ["", f"{'pid':>8}{'memory':>12}  process"]
    for row in status["processes"]:
        branch = "" if row["pid"] == status["pid"] else "`- "
        lines.append(f"{row['pid']:>8}{format_size(row['rss_bytes']):>12}  {branch}{row['title']}")
    return lines
