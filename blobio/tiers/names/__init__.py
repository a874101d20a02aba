"""Names that live in a bucket, and the pruning of it, for any number of roots."""
