"""A user's files: what is uploaded, where downloads go, folders and listings."""
