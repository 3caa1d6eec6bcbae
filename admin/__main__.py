from pgbaton.admin.cli import main

main()
