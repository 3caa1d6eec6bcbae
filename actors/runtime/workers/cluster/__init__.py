"""Several hosts that share the same caps."""
