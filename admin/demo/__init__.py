"""`pgbaton demo`, and the scratch PostgreSQL that it runs against."""
