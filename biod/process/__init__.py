"""What every process of a server has: its context, its counters and its signals."""
