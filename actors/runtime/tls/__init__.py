"""TLS towards clients and towards PostgreSQL."""
