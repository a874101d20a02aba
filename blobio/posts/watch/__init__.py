"""The source's side of a mirror: keeping the posts about a folder true to the disk."""
