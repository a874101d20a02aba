"""The system's facilities: disks, sockets, locks and forked workers."""
