"""The HTTP listener: metrics, health checks and the status page."""
