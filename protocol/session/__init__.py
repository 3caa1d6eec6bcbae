"""A session's settings: their values, reading them back, and giving them to another backend."""
