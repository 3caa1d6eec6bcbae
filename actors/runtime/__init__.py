"""The hosts that run actors. Sockets, timers and processes live here."""
