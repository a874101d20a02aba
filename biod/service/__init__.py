"""Being a Unix service: detaching, privileges, systemd, titles and the diagnostic log."""
