"""The `blobio` command: a module for each group of commands, loaded on use."""
