"""Every decision, as deterministic actors. No sockets, no clock, no global randomness."""
