"""Prometheus metrics, read from the daemon's reports when they are scraped."""
