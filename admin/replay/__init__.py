"""What `pgbaton replay` makes of a trace."""
