"""The PostgreSQL wire protocol, from bytes to meaning. No sockets, no clock."""
