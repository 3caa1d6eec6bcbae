"""Calls and shared counts between our own processes on one host."""
