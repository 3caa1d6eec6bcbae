"""Reads just enough SQL to tell what a statement may do to its session."""
