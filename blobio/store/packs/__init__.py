"""Small blobs in append-only files, which docs/pack-format.md specifies."""
