"""The HTTP gateway: one more dialect, served by the same workers through the same verbs."""
