"""The blocks of unfinished files, each verified and durable: STAGING/PLACE/VERSION/NUMBER."""

from __future__ import annotations

import hashlib
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterable

from blobio.posts.fetch.base import Chunks, read_up_to
from blobio.posts.mirror.job import Job
from blobio.posts.mirror.staging import StagedFile
from blobio.posts.post import BLOCKS_VERSION, Post
from blobio.unix.disk import Disk, names_in


def version_of(post: Post) -> str:
    """Blocks belong together if they agree on all this. Nothing else in a post says so."""
    if post.block is None:
        return ""
    facts = post.block.size, post.block.total, post.text("mtime"), post.udig
    return _short(",".join(map(str, facts)) + post.text(BLOCKS_VERSION))


def event_of(post: Post, place: str) -> tuple[str, str, str]:
    """Return what tells a post from every other."""
    what = post.fingerprint or str(post.sum)
    if post.block:
        what += f",{version_of(post)},{post.block.number}"
    return post.stamp, place, what


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def read_file(path: str) -> Chunks:
    with open(path, "rb", buffering=0) as file:
        yield from read_up_to(file.read, None)


class Blocks:
    def __init__(self, staging: str) -> None:
        self._staging = staging
        self._disk = Disk()
        self._lock = threading.Lock()
        self._numbers: dict[str, set[str]] = {}  # by folder; read from it on first use
        self._being_joined: set[str] = set()
        self._places = {name for name in names_in(staging) if "." not in name}

    def copies(self, job: Job, number: int) -> list[str]:
        """Return the files that hold this block of any version. One may be the right one."""
        place = f"{self._staging}/{_short(job.place)}"
        paths = (f"{place}/{version}/{number}" for version in names_in(place))
        return [path for path in paths if os.path.exists(path)]

    def keep(self, job: Job, number: int, chunks: Iterable[bytes]) -> None:
        folder = self._folder(job)
        with StagedFile(self._staging, chunks) as file:
            os.fsync(file.fd)
            with self._lock:
                self._disk.make_folders(folder)
                self._places.add(_short(job.place))
                if folder not in self._numbers:
                    self._numbers[folder] = set(names_in(folder))
                file.move(f"{folder}/{number}")
                if str(number) not in self._numbers[folder]:
                    job.new_block = job.post, f"{folder}/{number}"
                self._numbers[folder].add(str(number))
                self._disk.sync_folder(folder)

    def claim_if_whole(self, job: Job, total: int) -> bool:
        """Of the jobs that find every block here, let one join them."""
        folder = self._folder(job)
        with self._lock:
            if len(self._numbers.get(folder, ())) < total or folder in self._being_joined:
                return False
            self._being_joined.add(folder)
        job.assembly = folder
        return True

    def joined(self, job: Job, total: int) -> Chunks:
        try:
            for number in range(total):
                yield from read_file(f"{job.assembly}/{number}")
        except FileNotFoundError:
            self._numbers.pop(job.assembly, None)
            raise

    def finish(self, job: Job, is_newest: Callable[[Job], bool]) -> None:
        """Drop the blocks that a job has joined, or that a whole file or a removal outdates."""
        if job.assembly:
            if not job.failure:
                self._drop(job.assembly)
            self._being_joined.discard(job.assembly)
        elif self._places and _short(job.place) in self._places and is_newest(job):
            for folder in self._versions(_short(job.place)):
                self._drop(folder)

    def expire(self, seconds: float) -> None:
        for place in self._places.copy():
            for folder in self._versions(place):
                if os.stat(folder).st_mtime < time.time() - seconds:
                    self._drop(folder)

    def _versions(self, place: str) -> list[str]:
        return [f"{self._staging}/{place}/{name}" for name in names_in(f"{self._staging}/{place}")]

    def _folder(self, job: Job) -> str:
        return f"{self._staging}/{_short(job.place)}/{version_of(job.post)}"

    def _drop(self, folder: str) -> None:
        place = os.path.dirname(folder)
        with self._lock:
            self._numbers.pop(folder, None)
            shutil.rmtree(folder, ignore_errors=True)
            if not names_in(place):
                shutil.rmtree(place, ignore_errors=True)
                self._places.discard(os.path.basename(place))
