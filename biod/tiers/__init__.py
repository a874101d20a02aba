"""What a server does when it has a parent or a backing store."""
