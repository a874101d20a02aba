"""What each release promised, checked against the release itself."""
