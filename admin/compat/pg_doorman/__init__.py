"""What it takes to run pg_doorman's files, whose tree is the native one."""
