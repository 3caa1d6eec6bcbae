"""Shares caps between processes: a cap client in each worker, and one cap server for all."""
