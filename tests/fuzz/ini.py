"""PgBouncer's files."""

from pgbaton.admin.compat.pgbouncer.config.keys import WITH_DEFAULT
from pgbaton.admin.compat.pgbouncer.config.rules import hba_flaw, without_skipped_lines
from pgbaton.admin.compat.pgbouncer.config.syntax import parse_ini
from pgbaton.admin.compat.pgbouncer.config.translate import translate
from pgbaton.admin.compat.pgbouncer.config.userlist import parse_userlist
from pgbaton.admin.config.checks import conflicts_in
from pgbaton.admin.loader.source import warnings_for
from pgbaton.protocol.auth.hba import parse_hba
from tests.fuzz.inputs import pieces

# These would let an input open this machine's files.
_OPENS_FILES = ("%include", "${file:", "_file", "_cert", "_key")
INI_SEEDS = [
    b"[databases]\na = host=a,b port=0x10 user=u password='x''y' pool_size=3 timezone=UTC\n"
    b"* = auth_user=u auth_dbname=*\n'b c' =\n[users]\nu = query_wait_timeout=0\n[pgbouncer]",
    b"; c\n[pgbouncer]\nlisten_addr = a, *\nserver_lifetime = 0.5\nserver_tls_protocols = all\n"
    b"peer_id = 1\npgbaton.workers = 2\nstartup_parameters.a.b = c\n[peers]\n2 = host=/a\n"
    b"[web]\nport = 1\n[cluster]\n[pgbouncer]",
]
USER_SEEDS = [b'; c\n"a""b" "md5x" rest\n\n"c" ""\n# end']


def ini_file(data):
    text = data.decode(errors="replace")
    if any(word in text.lower() for word in _OPENS_FILES):
        return
    settings = translate(parse_ini(text, "fuzz.ini", WITH_DEFAULT)).as_written
    if not any(conflicts_in(settings)):
        warnings_for(settings)


def user_list(data):
    assert all(user.name for user in parse_userlist(data.decode(errors="replace")))


def lenient_hba(data):
    text, included, *_ = (piece.decode(errors="replace") for piece in pieces(data, 2))
    kept, skipped = without_skipped_lines(text, lambda name, parent: (name, included), hba_flaw)
    assert not {rule.line for rule in parse_hba(kept)} & {line for line, _ in skipped}
