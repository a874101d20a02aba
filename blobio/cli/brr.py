"""blobio brr check, report and export."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterator

from blobio import udig as udigs
from blobio.arguments import checked
from blobio.cli.command import Command, open_input, run_subcommand, size, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, plural, report
from blobio.errors import UsageError
from blobio.records import export, render, totals
from blobio.records.chain import Chain
from blobio.records.reader import BadRecord, Record, read_records
from blobio.text import one_line
from blobio.transport.digests import resolve
from blobio.units import format_size


def run_brr(arguments: list[str]) -> int:
    return run_subcommand(
        "brr",
        "Read blob request records.",
        "blobio brr check spool/biod.brr",
        {
            "check": (_check, "validate records, or a whole chain of logs"),
            "report": (_report, "sum records by day, verb or client"),
            "export": (_export, "print records as CSV or JSON lines"),
        },
        arguments,
    )


def _command(name: str, description: str, example: str) -> Command:
    command = Command(f"brr {name}", description, example)
    command.add_argument("files", nargs="*", metavar="FILE", help="logs; - is standard input")
    command.add_argument(
        "--chain",
        metavar="UDIG",
        type=checked(udigs.parse_or_digest),
        help="read this wrap set's logs from the service, and all before them",
    )
    command.add_service()
    return command


def _add_period(command: Command) -> None:
    since, until = checked(totals.parse_moment), checked(lambda t: totals.parse_moment(t, True))
    command.add_argument("--since", metavar="TIME", type=since, help="an ISO date or time, in UTC")
    command.add_argument(
        "--until", metavar="TIME", type=until, help="a date includes its whole day"
    )


def _parse(command: Command, arguments: list[str]) -> Namespace:
    options = command.parse(arguments)
    if not options.files and not options.chain:
        raise UsageError("name the logs to read, - for standard input, or --chain UDIG")
    return options


def _from_file(path: str) -> Iterator[list[Record]]:
    with open_input(path) as file:
        yield from read_records(file, "standard input" if path == "-" else path)


def _counted(batches: Iterator[list[Record]]) -> Iterator[list[Record]]:
    with Progress("records", unit=" records") as progress:
        for batch in batches:
            yield batch
            progress.advance(len(batch))


def _all_records(options: Namespace) -> Iterator[list[Record]]:
    for path in options.files:
        yield from _from_file(path)
    if options.chain:
        with transport_for(options) as transport:
            chain = Chain(transport.open)
            chain.start_from(resolve(transport, options.chain))
            yield from chain.records()
        if chain.breaks:
            raise BadRecord(f"the chain is broken at {chain.breaks[0]}")


def _in_period(options: Namespace) -> Iterator[list[Record]]:
    batches = _counted(_all_records(options))
    if options.since or options.until:
        return totals.within(batches, options.since or "", options.until or "~")
    return batches


def _check(arguments: list[str]) -> int:
    command = _command(
        "check",
        "Validate records and name each file's first bad line. With --chain, also check that no\n"
        "log is missing or altered. Exits 1 if anything is wrong.",
        'blobio brr check spool/biod.brr\nblobio brr check --chain "$(blobio wrap)"',
    )
    options = _parse(command, arguments)
    status = OK
    for path in options.files:
        try:
            count = sum(map(len, _counted(_from_file(path))))
        except (BadRecord, UsageError, OSError) as error:
            status = max(status, report(error))
        else:
            print(one_line(f"{path}: {plural(count, 'valid record')}"))
    if options.chain:
        with transport_for(options) as transport:
            chain = Chain(transport.open)
            chain.start_from(resolve(transport, options.chain))
            count = sum(map(len, _counted(chain.records())))
        for place in chain.breaks:
            print(one_line(f"broken at {place}"))
        verdict = "broken" if chain.breaks else "whole"
        print(f"the chain is {verdict}: {plural(chain.logs, 'log')}, {plural(count, 'record')}")
        status = max(status, NO if chain.breaks else OK)
    return status


def _report(arguments: list[str]) -> int:
    command = _command(
        "report",
        "Sum records: blobs and bytes stored, bytes moved, transfer rate, eats, refusals, latency.",
        "blobio brr report spool/biod.brr --by client --since 2026-12-01 --until 2026-12-31\n"
        'blobio brr report --chain "$(blobio wrap)" --html > report.html',
    )
    command.add_argument("--by", choices=totals.GROUPINGS, default="day", help="default: day")
    _add_period(command)
    command.add_argument(
        "--rate-above",
        metavar="SIZE",
        type=checked(size),
        default=1 << 20,
        help="the rate counts only blobs larger than this (default 1M)",
    )
    form = command.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print one JSON object")
    form.add_argument("--html", action="store_true", help="print one web page, with charts")
    options = _parse(command, arguments)
    groups = totals.sum_up(_in_period(options), options.by, options.rate_above)
    rows = {name: group.row() for name, group in groups.items()}
    total = totals.combined(groups.values()).row()
    if options.json:
        asked = {name: getattr(options, name) for name in ("by", "since", "until", "rate_above")}
        print(json.dumps(asked | {"groups": rows, "total": total}, indent=2))
    elif options.html:
        print(render.as_page(options.by, rows, total, _note(options)))
    else:
        print(render.as_table(options.by, rows, total))
    return OK


def _note(options: Namespace) -> str:
    since = f" from {options.since[:19]}" if options.since else ""
    until = f" before {options.until[:19]}" if options.until else ""
    large = format_size(options.rate_above)
    return f"All records{since}{until}. Times are UTC. The rate is that of blobs over {large}."


def _export(arguments: list[str]) -> int:
    command = _command(
        "export",
        "Print records for a database or a spreadsheet.",
        "blobio brr export spool/biod.brr | psql -c 'COPY brr FROM STDIN (FORMAT csv, HEADER)'",
    )
    command.add_argument("--format", choices=export.FORMATS, default="csv", help="default: csv")
    _add_period(command)
    options = _parse(command, arguments)
    sys.stdout.writelines(export.FORMATS[options.format](_in_period(options)))
    return OK
