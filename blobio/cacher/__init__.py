"""The cacher's client: bytes by any key, read straight from the server's data file.

    with blobio.cacher.connect("/var/lib/biod") as cache:
        cache.put("https://example.org/", page)
        assert cache.get("https://example.org/", max_age=3600) == page

The names in `__all__` are public. Every submodule is private.
"""

from blobio.cacher.client import Cacher, Entry, connect

__all__ = ["Cacher", "Entry", "connect"]
