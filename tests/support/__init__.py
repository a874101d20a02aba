"""The rigs that tests share: servers, peers and checks."""
