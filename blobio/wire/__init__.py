"""The dialects as parsers and formatters, free of I/O."""
