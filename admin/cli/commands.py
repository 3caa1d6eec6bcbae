"""The `pgbaton` command. Each subcommand imports what it needs, to keep start-up quick."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from pgbaton.admin.cli.styles import BY_PROGRAM, NATIVE, style_of
from pgbaton.admin.compat.cli_style import CliStyle
from pgbaton.admin.logs.filters import set_log_filter
from pgbaton.admin.logs.formats import escape_controls

_STYLE: dict[str, Any] = {
    "add_completion": False,
    # Typer's own tracebacks can print local variables, and those include passwords.
    "pretty_exceptions_enable": False,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}
app = typer.Typer(
    help="A PostgreSQL connection pooler.",
    epilog="Without a command, the arguments are those of `run`.",
    no_args_is_help=True,
    **_STYLE,
)


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    STRUCTURED = "structured"
    DEBUG = "debug"


class ConfigFormat(StrEnum):
    YAML = "yaml"
    TOML = "toml"


def _valid_filter(text: str | None) -> str | None:
    try:
        if text is not None:
            set_log_filter(text)
    except ValueError as error:
        raise typer.BadParameter(escape_controls(str(error))) from None
    return text


def _fail(error: Exception, status: int = 1, prefix: str = "pgbaton: ") -> NoReturn:
    typer.echo(f"{prefix}{escape_controls(str(error))}", err=True)
    raise typer.Exit(status)


def _print_version(context: typer.Context, asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        for line in (context.obj or NATIVE).version_lines:
            typer.echo(line)
        typer.echo(f"pgbaton {version('pgbaton')}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option(
        "--version", "-V", callback=_print_version, is_eager=True, help="Print the version."
    ),
]


@app.callback()
def options(version: Version = False) -> None:
    """Holds the options that come before a subcommand."""


@app.command()
def run(
    context: typer.Context,
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML, TOML or ini file.")],
    log_level: Annotated[
        str | None,
        typer.Option(
            "--log-level",
            "-l",
            envvar="LOG_LEVEL",
            metavar="FILTER",
            callback=_valid_filter,
            help="A level, or a filter such as warn,coordinator=debug.",
        ),
    ] = None,
    log_format: Annotated[
        LogFormat,
        typer.Option(
            "--log-format",
            "-F",
            envvar="LOG_FORMAT",
            case_sensitive=False,
            help="structured means json, and debug means text.",
        ),
    ] = LogFormat.TEXT,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Record every message to this new file.")
    ] = None,
    daemon: Annotated[
        bool, typer.Option("--daemon", "-d", help="Go to the background once listening.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Keep the log off stderr.")] = False,
    verbose: Annotated[
        int, typer.Option("--verbose", "-v", count=True, show_default=False, help="Log at debug.")
    ] = 0,
    user: Annotated[
        str | None, typer.Option("--user", "-u", metavar="NAME", help="Run as this account.")
    ] = None,
    reboot: Annotated[
        bool, typer.Option("--reboot", "-R", help="Upgrade the running pooler, if there is one.")
    ] = False,
    test_config: Annotated[
        bool, typer.Option("--test-config", "-t", help="Validate the config and exit.")
    ] = False,
    inherit_fd: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=2**31 - 1, help="Accept on this listening socket."),
    ] = None,
    no_color: Annotated[
        bool, typer.Option("--no-color", "-n", help="The log has no colour in any case.")
    ] = False,
    version: Version = False,
) -> None:
    """Run the pooler until a signal or the console stops it."""
    from pgbaton.admin.config.errors import ConfigError
    from pgbaton.admin.loader.source import ConfigSource
    from pgbaton.admin.service.handoff import take_handoff

    style: CliStyle = context.obj or NATIVE
    handoff = take_handoff()

    def give_up(error: Exception, status: int, prefix: str = "pgbaton: ") -> NoReturn:
        if handoff is not None:
            handoff.answer(str(error))
        _fail(error, status, prefix)

    source = ConfigSource(config)
    try:
        settings = source.read()
    except ConfigError as error:
        give_up(error, style.config_status, style.config_prefix)
    if test_config:
        name, file = context.find_root().info_name, escape_controls(config)
        typer.echo(f"{name}: the configuration file {file} syntax is ok")
        typer.echo(f"{name}: configuration file {file} test is successful")
        return

    from pgbaton.actors.runtime.process.daemon import StartError
    from pgbaton.admin.service.launch import Flags, launch

    flags = Flags(
        daemon=daemon,
        quiet=quiet,
        verbosity=verbose,
        log_level=log_level,
        log_as_json=log_format in (LogFormat.JSON, LogFormat.STRUCTURED),
        user=user,
        reboot=reboot,
        inherit_fd=inherit_fd,
        trace=trace,
    )
    try:
        launch(settings, source, flags, handoff)
    except StartError as error:
        give_up(error, 1)


@app.command()
def check(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A config file.")],
    connect: Annotated[
        bool, typer.Option("--connect", help="Compare with each server's max_connections.")
    ] = False,
) -> None:
    """Validate a config and explain its chain of connection limits."""
    from pgbaton.admin.cli import check as checking
    from pgbaton.admin.config.errors import ConfigError
    from pgbaton.admin.loader.source import load_settings

    try:
        settings = load_settings(config)
    except ConfigError as error:
        _fail(error, os.EX_CONFIG)
    typer.echo(escape_controls(f"{config} is valid"))
    failed = False
    for kind, text in checking.check(settings, connect):
        typer.echo(escape_controls(f"{kind}: {text}" if kind else text))
        failed |= kind == "error"
    raise typer.Exit(int(failed))


@app.command()
def convert(
    config: Annotated[
        str, typer.Argument(metavar="CONFIG", help="A pgbouncer.ini, or a TOML or YAML file.")
    ],
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write here.")
    ] = None,
) -> None:
    """Print a config as native YAML, and say what differs."""
    from pgbaton.admin.cli.generate import write_config
    from pgbaton.admin.config.errors import ConfigError
    from pgbaton.admin.loader.convert import converted

    try:
        lines = converted(config)
        if output and os.path.exists(output) and os.path.samefile(config, output):
            raise typer.BadParameter("it would replace the original", param_hint="--output")
        write_config(lines, output, comments=True)
    except ConfigError as error:
        _fail(error, os.EX_CONFIG)
    except OSError as error:
        _fail(error)


@app.command()
def generate(
    host: Annotated[str, typer.Option(envvar="PGHOST", help="Or a socket folder.")] = "localhost",
    port: Annotated[int, typer.Option("--port", "-p", envvar="PGPORT", min=1, max=65535)] = 5432,
    user: Annotated[
        str, typer.Option("--user", "-u", envvar="PGUSER", help="A superuser.")
    ] = "postgres",
    password: Annotated[str, typer.Option(envvar="PGPASSWORD", show_default=False)] = "",
    database: Annotated[
        str, typer.Option("--database", "-d", envvar="PGDATABASE", help="To log in to.")
    ] = "postgres",
    pool_size: Annotated[int, typer.Option(min=1, max=1 << 20, help="For each user.")] = 40,
    session: Annotated[
        bool, typer.Option("--session-pool-mode", "-s", help="Use session mode.")
    ] = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="A file, written with mode 0600.")
    ] = None,
    server_host: Annotated[str | None, typer.Option(help="Written in place of --host.")] = None,
    ssl: Annotated[bool, typer.Option("--ssl", help="Require TLS to the server.")] = False,
    no_comments: Annotated[bool, typer.Option("--no-comments", help="Leave comments out.")] = False,
    reference: Annotated[
        bool, typer.Option("--reference", help="List the defaults; needs no server.")
    ] = False,
    file_format: Annotated[
        ConfigFormat | None,
        typer.Option("--format", "-f", case_sensitive=False, help="Default: by --output, or yaml."),
    ] = None,
) -> None:
    """Write a commented config for the databases and roles of a live server."""
    from pgbaton.actors.runtime.postgres.one_query import QueryError
    from pgbaton.admin.cli import generate as generating

    mode = "session" if session else "transaction"
    toml = (file_format or Path(output or "").suffix[1:].lower()) == ConfigFormat.TOML
    choices = generating.Choices(server_host or host, port, pool_size, mode, ssl, toml)
    try:
        if reference:
            lines = generating.reference(choices)
        else:
            lines = generating.from_server(host, user, password, database, choices)
        generating.write_config(lines, output, comments=not no_comments)
    except (QueryError, OSError) as error:
        _fail(error)


@app.command()
def demo(
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep running afterwards, until Ctrl-C.")
    ] = False,
    clients: Annotated[int, typer.Option(min=1, max=5000, help="The fast user's clients.")] = 300,
    pool_size: Annotated[int, typer.Option(min=4, max=90, help="The cap on backends.")] = 10,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="Length of the load.")] = 5,
) -> None:
    """Show a batch user and a fast user sharing a few backends of a scratch PostgreSQL."""
    from pgbaton.admin.demo.run import DEMO_FAILURES, run_demo

    try:
        run_demo(clients=clients, pool_size=pool_size, seconds=seconds, keep=keep)
    except DEMO_FAILURES as error:
        _fail(error)


@app.command()
def simulate(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A config file.")],
    workload: Annotated[str, typer.Argument(metavar="WORKLOAD", help="A YAML workload file.")],
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same run.")] = 1,
) -> None:
    """Try a config against a workload on virtual time, with no PostgreSQL."""
    from pgbaton.admin.cli.simulate import load_workload, report, run_workload
    from pgbaton.admin.config.errors import ConfigError
    from pgbaton.admin.loader.source import load_settings

    try:
        settings = load_settings(config)
        demand = load_workload(workload, settings)
    except ConfigError as error:
        _fail(error, os.EX_CONFIG)
    typer.echo(report(run_workload(settings, demand, seed)))


@app.command()
def replay(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="A trace, or one of each process.")
    ],
    explain: Annotated[
        int | None, typer.Option(metavar="CLIENT", help="Tell what held this client up.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Print every actor's state, as at 1.5s.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one message a line.")] = False,
    client: Annotated[int | None, typer.Option(help="With --json: this client only.")] = None,
    pool: Annotated[str | None, typer.Option(help="With --json: USER@DB or DB only.")] = None,
    connection: Annotated[int | None, typer.Option(help="With --json: this backend only.")] = None,
    permit: Annotated[int | None, typer.Option(help="With --json: this permit only.")] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="With --json: from.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="With --json: up to.")] = None,
    html: Annotated[str | None, typer.Option(metavar="OUT", help="Write a timeline.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Predict a setting's effect. Repeatable."),
    ] = None,
) -> None:
    """Run a trace through the actors again, check it, and say who waited and why."""
    from pgbaton.actors.runtime.trace.reader import TraceError
    from pgbaton.admin.config.errors import ConfigError
    from pgbaton.admin.replay import command
    from pgbaton.admin.replay.clock import OptionError
    from pgbaton.admin.replay.listing import Filters

    filters = Filters(client, pool, connection, permit, since, until)
    try:
        if html is not None or changes:
            if as_json or explain is not None or at is not None or filters != Filters():
                raise OptionError("--html and --set take no other options")
            return command.read_trace(files, html, changes or [])
        faithful = command.replay(files, as_json, filters, explain, at)
    except (OptionError, ConfigError) as error:
        _fail(error, 2)
    except TraceError as error:
        _fail(error, os.EX_DATAERR)
    raise typer.Exit(0 if faithful else 1)


def main() -> None:
    program, arguments = Path(sys.argv[0]).name, sys.argv[1:]
    commands = [each.callback.__name__ for each in app.registered_commands if each.callback]
    style = style_of(program, arguments, commands)
    if style is NATIVE:
        app(prog_name="pgbaton")
        return
    bare = typer.Typer(**_STYLE)
    bare.command()(run)
    name = program if program in BY_PROGRAM else NATIVE.program
    try:
        bare(arguments, prog_name=name, obj=style, default_map=style.defaults_here())
    except SystemExit as ending:
        sys.exit(style.usage_status if ending.code == NATIVE.usage_status else ending.code)
