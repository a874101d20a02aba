"""Storage for mutable slots. The server never looks inside a share."""
