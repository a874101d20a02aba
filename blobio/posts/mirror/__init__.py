"""The subscriber: from a queue of posts to durable copies of what they announce."""
