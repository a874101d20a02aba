"""Request records: their format, the live log, the chain of wrapped logs, and their readers."""
