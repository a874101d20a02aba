"""The flags and the settings file, and the Config that they become."""
