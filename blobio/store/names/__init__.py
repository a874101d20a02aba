"""A root's own catalog of names, and the collection of the blobs that none reaches."""
