"""The `pgbaton` command. Each subcommand imports what it needs, to keep start-up quick."""

import os
from enum import StrEnum
from typing import Annotated, NoReturn

import typer

from pgbaton.admin.logs import configure_logging, escape_controls

# Typer's own tracebacks can print local variables, and those include passwords.
app = typer.Typer(
    help="A PostgreSQL connection pooler.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _fail(error: Exception, status: int = 1) -> NoReturn:
    typer.echo(f"pgbaton: {escape_controls(str(error))}", err=True)
    raise typer.Exit(status)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"pgbaton {version('pgbaton')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", "-V", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Holds the options that come before a subcommand."""


@app.command()
def run(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML config file.")],
    log_level: Annotated[
        LogLevel,
        typer.Option("--log-level", "-l", case_sensitive=False, help="The lowest level logged."),
    ] = LogLevel.INFO,
) -> None:
    """Run the pooler until SIGINT or SIGTERM."""
    from pgbaton.admin.config import ConfigError, load_settings

    try:
        settings = load_settings(config)
    except ConfigError as error:
        _fail(error, os.EX_CONFIG)

    from pgbaton.actors.runtime.daemon import StartError
    from pgbaton.admin.serve import serve

    configure_logging(log_level)
    try:
        serve(settings)
    except StartError as error:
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
    from pgbaton.admin.demo import DEMO_FAILURES, run_demo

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
    from pgbaton.admin.config import ConfigError, load_settings
    from pgbaton.admin.simulate import load_workload, report, run_workload

    try:
        settings = load_settings(config)
        demand = load_workload(workload, settings)
    except ConfigError as error:
        _fail(error, os.EX_CONFIG)
    typer.echo(report(run_workload(settings, demand, seed)))


def main() -> None:
    app(prog_name="pgbaton")
