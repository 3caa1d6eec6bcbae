"""Reads a config file of any dialect, and the files that it names, into settings."""
