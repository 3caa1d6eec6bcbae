"""A throwaway OpenLDAP server on loopback, with StartTLS on one port and ldaps on another."""

import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

from pgbaton.admin.demo.scratch_postgres import free_port
from tests.support.waiting import wait_until

BASE = "dc=example,dc=org"
PEOPLE = f"ou=people,{BASE}"
READER, READER_PASSWORD = f"cn=reader,{BASE}", "reader secret, quoted"
_PROGRAM = Path("/usr/sbin/slapd")


class Slapd(NamedTuple):
    port: int
    tls_port: int


def _entries(passwords):
    yield f"dn: {BASE}\nobjectClass: dcObject\nobjectClass: organization\ndc: example\no: example"
    yield f"dn: {PEOPLE}\nobjectClass: organizationalUnit\nou: people"
    for name, password in passwords.items():
        escaped = "".join(f"\\{byte:02x}" for byte in name.encode())
        yield (
            f"dn: uid={escaped},{PEOPLE}\nobjectClass: account\nobjectClass: simpleSecurityObject\n"
            f"uid: {name}\nhost: everyone\nuserPassword: {password}"
        )


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def slapd(folder, identity, passwords):
    """Only READER may search it. Like Active Directory, it takes a bind without a password."""
    if not _PROGRAM.exists():
        pytest.skip("slapd is not installed")
    pytest.importorskip("ldap")
    config = folder / "slapd.conf"
    config.write_text(
        "include /etc/ldap/schema/core.schema\ninclude /etc/ldap/schema/cosine.schema\n"
        f"TLSCertificateFile {identity.certificate}\nTLSCertificateKeyFile {identity.key}\n"
        "allow bind_anon_dn\nmoduleload back_mdb\ndatabase mdb\ndbnosync\n"
        f'directory {folder}\nsuffix "{BASE}"\nrootdn "{READER}"\nrootpw "{READER_PASSWORD}"\n'
        "access to * by anonymous auth\n"
    )
    entries = "\n\n".join(_entries(passwords)) + "\n"
    subprocess.run([_PROGRAM, "-T", "add", "-f", config], input=entries.encode(), check=True)
    server = Slapd(free_port(), free_port())
    urls = f"ldap://127.0.0.1:{server.port} ldaps://127.0.0.1:{server.tls_port}"
    with subprocess.Popen([_PROGRAM, "-d", "0", "-f", config, "-h", urls]) as process:
        try:
            wait_until(lambda: all(map(_listens, server)))
            yield server
        finally:
            process.terminate()
