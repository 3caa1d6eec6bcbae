"""The sockets of a lease, and the host's work on a lent backend."""
