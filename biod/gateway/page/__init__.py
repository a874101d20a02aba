"""The pages for people. They only read, and have no scripts."""
