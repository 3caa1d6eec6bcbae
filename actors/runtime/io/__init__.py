"""Sockets: listening, tuning, and the reactor that carries logged-in connections."""
