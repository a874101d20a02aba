"""A root's request records: the live log, and the chain of wrapped ones."""
