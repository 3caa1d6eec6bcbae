"""Several worker processes that behave as one pooler."""
