"""blobio prove."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterator

from blobio.arguments import checked
from blobio.cli.command import Command, algorithm_for, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, explain, plural, say
from blobio.errors import Corrupt, NotFound, UsageError, not_found
from blobio.files.folders import sizes_under, walk
from blobio.proofs.challenges import Challenges, format_challenges, parse_challenges, prepare
from blobio.transport.base import Transport
from blobio.units import parse_count
from blobio.unix.disk import Disk, locked

_PRIVATE = 0o600  # a server that saw the nonces could work out the answers and drop the blobs


def run_prove(arguments: list[str]) -> int:
    command = Command(
        "prove",
        "Challenge the service to show that it holds these files' blobs: it must digest a fresh\n"
        "nonce followed by all of them. Exits 1 if it fails.",
        "blobio prove photos\n"
        "blobio prove photos --prepare photos.challenges --count 12\n"
        "blobio prove --from photos.challenges",
    )
    command.add_argument("paths", nargs="*", metavar="PATH", help="files, or folders of them")
    command.add_argument("--prepare", metavar="FILE", help="save challenges for later; asks nobody")
    command.add_argument(
        "--count",
        metavar="N",
        type=checked(lambda text: parse_count(text, 1, 1000)),
        default=12,
        help="how many to prepare (default 12)",
    )
    command.add_argument("--from", dest="saved", metavar="FILE", help="use up a saved challenge")
    command.add_algorithm("the one that the files were put with (default sha256)")
    command.add_service()
    options = command.parse(arguments)
    if bool(options.saved) == bool(options.paths) or (options.saved and options.prepare):
        raise UsageError("name the files to prove, or else give --from FILE")
    if options.prepare:
        if os.path.lexists(options.prepare):
            raise UsageError(f"{options.prepare} exists; name a new file")
        made = _prepare(options, options.count)
        Disk().write_file(os.path.abspath(options.prepare), format_challenges(made), _PRIVATE)
        print(f"saved {plural(options.count, 'challenge')} for {plural(len(made.blobs), 'blob')}")
        return OK
    with transport_for(options) as transport:
        try:
            if options.saved:
                return _challenge(transport, _use_up(options.saved, transport))
            return _challenge(transport, _prepare(options, 1))
        except (NotFound, Corrupt) as error:
            print(f"not proved: {explain(error)}")
            return NO


def _prepare(options: Namespace, count: int) -> Challenges:
    with Progress("prove", sizes_under(options.paths)) as progress:
        made = prepare(_files(options.paths), algorithm_for(options), count, progress.advance)
    if not made.blobs:
        raise UsageError("there are no files to prove")
    return made


def _files(tops: list[str]) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise error

    for top in tops:
        for path, _ in walk(top, lambda path, kind: say(f"skipped {path}: {kind}"), fail):
            yield path


def _use_up(path: str, transport: Transport) -> Challenges:
    """Take one challenge out of the file before it is sent: a nonce is good only once."""
    path = os.path.realpath(path)
    with locked(os.path.dirname(path)):
        with open(path, "rb") as file:
            saved = parse_challenges(file, path)
        if not saved.answers:
            raise UsageError(f"{path} has no challenges left; get the blobs, and prepare more")
        _check_ready(transport, saved)
        nonce, answers = saved.answers.popitem()
        Disk().write_file(path, format_challenges(saved), _PRIVATE)
    say(f"{plural(len(saved.answers), 'challenge')} left")
    return Challenges(saved.blobs, {nonce: answers})


def _check_ready(transport: Transport, saved: Challenges) -> None:
    """Fail on a service that cannot or may not prove, or that lacks a blob, at no nonce's cost."""
    transport.prove(os.urandom(32).hex(), [])
    for page in saved.pages():
        for udig, size in zip(page, transport.sizes(page), strict=True):
            if size is None:
                raise not_found(udig)


def _challenge(transport: Transport, challenges: Challenges) -> int:
    ((nonce, answers),) = challenges.answers.items()
    for page, expected in zip(challenges.pages(), answers, strict=True):
        if transport.prove(nonce, page) != expected:
            print("not proved: the service's digest is wrong")
            return NO
    print(f"proved: the service holds {plural(len(challenges.blobs), 'blob')}")
    return OK
