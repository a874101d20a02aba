"""A blob's tenure says who may remove it. Storing it again can raise that, and never lowers it."""

PRIVATE = 0  # stored only for a space's names, so HTTP serves it through that space alone
COLLECTABLE = 1  # stored only for names; like a private one, pruned once no name reaches it
OWNED = 2  # stored by a plain put; only take and gc remove it

WORDS = ("private", "collectable", "owned")

DEFAULT_GRACE = 86400.0  # for how long a prune spares what an interrupted save had stored
