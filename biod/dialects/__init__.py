"""Each dialect turns a connection's bytes into calls on `Verbs`."""
