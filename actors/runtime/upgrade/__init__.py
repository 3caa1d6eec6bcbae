"""Passes connections to another process: between workers, and across an upgrade."""
