"""One thread's downloads, over a connection that it keeps."""

from __future__ import annotations

from urllib.parse import quote, urljoin, urlsplit

from blobio.blob import Closing
from blobio.errors import NotFound, Refused, Unavailable
from blobio.posts.fetch.base import Chunks, Origin, Policy, Redirect, Session, Span
from blobio.posts.message import Malformed

_MOST_REDIRECTS = 5


class Fetcher(Closing):
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._kept: dict[Origin, Session] = {}

    def close(self) -> None:
        while self._kept:
            self._kept.popitem()[1].close()

    def read(self, url: str, span: Span) -> Chunks:
        for _ in range(_MOST_REDIRECTS + 1):
            origin, path = self._policy.locate(url)
            try:
                yield from self._read(origin, path, span)
                return
            except Redirect as redirect:
                url = urljoin(url, quote(str(redirect).partition("#")[0], "%/:@?=&;+,[]!$'()*"))
                if urlsplit(url).path == f"{path}/":  # whose listing must not pass for the file
                    raise NotFound("the URL names a folder") from None
                if not url.lower().startswith(("https:", f"{origin.scheme}:")):
                    raise Malformed(f"{origin} redirects to another protocol") from None
        raise Refused(f"over {_MOST_REDIRECTS} redirects")

    def _read(self, origin: Origin, path: str, span: Span) -> Chunks:
        if session := self._kept.pop(origin, None):
            has_begun = False
            try:
                for chunk in self._use(session, origin, path, span):
                    has_begun = True
                    yield chunk
                return
            except (Unavailable, OSError) as error:  # the server may have closed it while idle
                if has_begun or isinstance(error, TimeoutError):
                    raise
        yield from self._use(_connect(origin, self._policy), origin, path, span)

    def _use(self, session: Session, origin: Origin, path: str, span: Span) -> Chunks:
        is_clean = False
        try:
            yield from session.read(path, span)
            is_clean = session.is_reusable
        finally:
            if is_clean:
                self.close()
                self._kept[origin] = session
            else:
                session.close()


def _connect(origin: Origin, policy: Policy) -> Session:
    if origin.scheme in ("http", "https"):
        from blobio.posts.fetch.web import WebSession

        return WebSession(origin, policy)
    if origin.scheme == "ftp":
        from blobio.posts.fetch.ftp import FtpSession

        return FtpSession(origin, policy)
    if origin.scheme == "sftp":
        from blobio.posts.fetch.sftp import SftpSession

        return SftpSession(origin, policy)
    if origin.scheme == "file":
        from blobio.posts.fetch.local import LocalSession

        return LocalSession(policy)
    from blobio.posts.fetch.bio import BioSession

    return BioSession(origin, policy)
