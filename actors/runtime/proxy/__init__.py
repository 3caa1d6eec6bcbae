"""The sockets of a lease, and the runtime's work on a lent backend."""
