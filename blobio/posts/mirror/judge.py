"""What a post still calls for, given all that came before it.

The rule is that the newest post for each path wins, in whatever order and however often posts come.
A post also says that its path's folders are folders, and that there is nothing below a file.
"""

from __future__ import annotations

import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from blobio.errors import BlobioError
from blobio.posts import sums
from blobio.posts.message import Malformed
from blobio.posts.mirror import moves
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.record import stamps_after
from blobio.posts.mirror.state import State
from blobio.posts.mirror.target import Target

_REMOVAL_DELAY = 1.0


@dataclass
class Judge:
    state: State
    target: Target
    say: Callable[[str], None]

    def prepare(self, job: Job) -> bool:
        """Call this when the job's turn has come. Return whether it needs a download thread."""
        job.record, is_seen = self.state.recall(job.event)
        is_owed = not is_seen if job.delivery else self.state.is_owed(job.serial)
        if not is_owed or self._is_outdated(job):
            job.outcome = Outcome.NEEDLESS
        if job.outcome is Outcome.NEEDLESS:
            return False
        if job.post.is_removal:
            return self._prepare_removal(job)
        if job.old_names and moves.says_nothing_of_its_file(job.post):
            self._move_link(job)
        if job.post.has_content and job.post.sum.covers_content:
            self._open_copies(job)
        elif job.record.is_restated_by(job.post):
            job.twin = job.record.location
        return job.post.has_content and not job.failure

    def _is_outdated(self, job: Job) -> bool:
        post = job.post
        if job.record.outdates(post):
            return True
        if not self.target.has_folders:
            return False
        if not post.is_removal:
            after, until = stamps_after(post)
            for folder, record in self.state.files_above(job.place).items():
                if after < record.stamp <= until:
                    return True
                job.obstacle = job.obstacle or (folder if record.is_present else "")
        return not post.is_folder and self.state.has_newer_below(job.place, post)

    def _prepare_removal(self, job: Job) -> bool:
        post, record = job.post, job.record
        if self.target.postpones_removals and job.delivery:
            job.postpone(_REMOVAL_DELAY)
            return False
        # The second reading of this name may have been stored under another, unless that has
        # since been posted in its own right.
        is_elsewhere = record.is_present and record.location != job.place
        if is_elsewhere and not self.state.recall(("", record.location, ""))[0].stamp:
            job.location = record.location
        if not moves.is_guess(post):
            return False
        status, _ = self.target.inspect(job.place)
        if not status:
            is_ours = self.state.has_retry(job.place)
        elif record.source:
            is_ours = record.source == post.base_url
        elif not (is_ours := moves.looks_moved(post, status)) and not stat.S_ISDIR(status.st_mode):
            self.say(f"{job.place}: kept, though a file of that name has been moved at the source")
        job.outcome = job.outcome if is_ours else Outcome.NEEDLESS
        return is_ours

    def _move_link(self, job: Job) -> None:
        links = [
            (old, link) for old in job.old_names if (link := self.target.inspect(old.place)[1])
        ]
        if links:
            link = links[0][1]
            headers = job.post.headers | {"link": link}
            job.post = replace(job.post, sum=sums.of_text(sums.LINK, link), headers=headers)
            try:
                self.target.place_of(job.post)
            except Malformed as error:
                job.failure = error
            for other, _ in links[1:]:  # a server says "not found" of any link that dangles
                other.outcome = Outcome.NEEDLESS

    def _open_copies(self, job: Job) -> None:
        """Opened now, a copy outlasts the removal that may come next."""
        post = job.post
        if post.block:
            own = job.place if self.target.has_folders else job.record.location
            locations, span = [own], (post.block.offset, post.size or 0)
        else:
            job.twin, span = self.state.twin(post.fingerprint), None
            locations = [job.twin, *(old.place for old in job.old_names)]
        for location in filter(None, dict.fromkeys(locations)):
            with suppress(BlobioError, OSError):
                job.copies.append(self.target.read(location, span))
