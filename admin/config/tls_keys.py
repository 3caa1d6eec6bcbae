"""Checks the TLS keys by loading the files that they name."""

import ssl

from pgbaton.actors.runtime.tls.algorithms import Algorithms
from pgbaton.actors.runtime.tls.certificates import TlsConfigError
from pgbaton.actors.runtime.tls.policy import ClientTls, load_server_tls
from pgbaton.actors.topology.settings import Settings
from pgbaton.admin.config.errors import Findings, KeyPath

_SERVER_KEYS = [f"server_tls_{name}" for name in ("mode", "ca_cert", "certificate", "private_key")]


def tls_conflicts(settings: Settings) -> Findings:
    problems: dict[KeyPath, str] = {}
    for side in (Algorithms.towards_clients, Algorithms.towards_servers):
        try:  # Even for a side that has TLS off.
            side(settings.general).restrict(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
        except TlsConfigError as error:
            problems["general", error.key] = error.problem
    try:
        ClientTls(settings.general)
    except TlsConfigError as error:
        problems["general", error.key] = error.problem
    seen = set()
    for name, database in settings.pools.items():
        overrides = tuple(getattr(database, key) for key in _SERVER_KEYS)
        if overrides in seen:
            continue
        seen.add(overrides)
        try:
            load_server_tls(settings.general, database)
        except TlsConfigError as error:
            inherited = getattr(database, error.key, None) is None
            section = ("general",) if inherited else ("pools", name)
            problems[*section, error.key] = error.problem
    yield from problems.items()
