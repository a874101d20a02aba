"""A store that is a cache of a parent, or of an S3 bucket."""
