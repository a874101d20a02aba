"""The names of the sockets in a root's run folder."""

STATUS_SOCKET = "status.sock"
BACKING_SOCKET = "backing.sock"
CACHER_SOCKETS = (
    "bcdb_write.sock",
    "bcdb_query.sock",
    "bcdb_query.dgram",
    "bcdb_lookup.sock",
    "bcdb_batch.sock",
)


def in_run(root: str, name: str) -> str:
    return f"{root}/run/{name}"
