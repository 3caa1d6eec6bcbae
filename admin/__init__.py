"""What an operator touches: command line, config files and logs."""
