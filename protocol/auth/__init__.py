"""Authentication exchanges. Nonces and salts are inputs."""
