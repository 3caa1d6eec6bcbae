"""Logging in: clients to us, and us to PostgreSQL."""
