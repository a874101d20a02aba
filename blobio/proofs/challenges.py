"""Challenges to prove storage, and the file that keeps them for later."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

from blobio import udig as udigs
from blobio.blob import PAGE
from blobio.errors import UsageError
from blobio.files.source import open_file
from blobio.proofs.answer import begin_proof
from blobio.text import numbered_lines
from blobio.unix.parallel import batched

_TITLE = "blobio challenges 1"


class Challenges(NamedTuple):
    """Each nonce has an answer for each page of the blobs."""

    blobs: list[str]
    answers: dict[str, list[str]]

    def pages(self) -> list[list[str]]:
        return list(batched(self.blobs, PAGE))


def prepare(
    paths: Iterable[str], algorithm: str, count: int, advance: Callable[[int], None]
) -> Challenges:
    """Read each file once, for its udig and for every nonce."""
    made = Challenges([], {os.urandom(32).hex(): [] for _ in range(count)})
    hashers: list[udigs.Hasher] = []
    for path in paths:
        if len(made.blobs) % PAGE == 0:
            hashers = [begin_proof(nonce) for nonce in made.answers]
            for answers in made.answers.values():
                answers.append("")
        with open_file(path, algorithm) as blob:
            for chunk in blob.chunks():
                for hasher in hashers:
                    hasher.update(chunk)
                advance(len(chunk))
            made.blobs.append(blob.udig)
        for answers, hasher in zip(made.answers.values(), hashers, strict=True):
            answers[-1] = hasher.hexdigest()
    return made


def format_challenges(challenges: Challenges) -> bytes:
    lines = [_TITLE, *(f"blob {udig}" for udig in challenges.blobs)]
    for nonce, answers in challenges.answers.items():
        lines += [f"answer {nonce} {answer}" for answer in answers]
    return "\n".join([*lines, ""]).encode()


def parse_challenges(stream: io.BufferedReader, name: str) -> Challenges:
    lines = ((n, line.lower().split()) for n, line in numbered_lines(stream, name) if line.strip())
    if next(lines, (0, []))[1] != _TITLE.split():
        raise UsageError(f"{name} was not written by `blobio prove --prepare`")
    found = Challenges([], {})
    for number, words in lines:
        try:
            match words:
                case ["blob", udig]:
                    found.blobs.append(udigs.check(udig))
                case ["answer", nonce, answer] if udigs.is_valid(f"sha256:{answer}"):
                    begin_proof(nonce)
                    found.answers.setdefault(nonce, []).append(answer)
                case _:
                    raise UsageError("expected `blob UDIG` or `answer NONCE DIGEST`")
        except UsageError as error:
            raise UsageError(f"{name}, line {number}: {error}") from None
    pages = len(found.pages())
    if not pages or any(len(answers) != pages for answers in found.answers.values()):
        raise UsageError(f"{name} is incomplete: its answers do not cover its blobs")
    return found
