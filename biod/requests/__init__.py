"""A request's way: listener, connection, dialect, access check, verb."""
