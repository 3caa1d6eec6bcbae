from pgbaton.admin.cli.commands import main

main()
