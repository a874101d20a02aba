"""The protocols of other programs, each a thin face on blobs or on values."""
