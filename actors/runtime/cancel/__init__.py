"""Takes a cancel request to the process that has its client."""
