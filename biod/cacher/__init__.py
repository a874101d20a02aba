"""The cacher: a helper that keeps values by key, in an append-only file."""
