"""Spaces: parts of the gateway, each with its own names, tokens and quota."""
