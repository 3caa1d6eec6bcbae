"""pg_doorman's command line."""

from pgbaton.admin.compat.cli_style import CliStyle

DOORMAN = CliStyle(
    program="pg_doorman",
    config_prefix="Config parse error: ",
    defaults={"config": "pg_doorman.toml"},
    variables={"config": "CONFIG_FILE", "daemon": "DAEMON", "inherit_fd": "INHERIT_FD"},
)
