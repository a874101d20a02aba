"""Requests to S3: where they go, what their failures mean, and when they are tried again."""
