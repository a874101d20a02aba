"""The shares in a root, for the server and for commands that open a root. Needs no extra."""
