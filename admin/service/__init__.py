"""From a command line to a process that serves: its account, its terminal, its pid file."""
