"""What a server does when it has a parent or a backing store."""


def relay_path(root: str) -> str:
    return f"{root}/run/backing.sock"
