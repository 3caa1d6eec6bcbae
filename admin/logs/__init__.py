"""Logging, one line a record, without ever blocking the caller."""
