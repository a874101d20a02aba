"""The master: it forks and watches every other process, and finds each connection a worker."""
