"""Shares caps between processes: an embassy in each worker, and one registrar for all."""
