"""What the daemon tells operators about itself."""
