"""The native config format, and the checks that every format shares."""
