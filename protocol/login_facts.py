"""Asks a backend what a new login of its role would depend on.

Any role may run the query, under any search_path, encoding or date style: names are qualified,
and the reply is ASCII.
"""

from typing import NamedTuple

_SQL = """
WITH RECURSIVE own AS (
  SELECT usesysid, datid FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())
), groups (id) AS (
  SELECT usesysid FROM own
  UNION SELECT roleid FROM pg_catalog.pg_auth_members JOIN groups ON member == id
), defaults AS (
  SELECT setdatabase, setrole, setconfig FROM pg_catalog.pg_db_role_setting, own
  WHERE (setdatabase == datid OR setdatabase == '0') AND (setrole == usesysid OR setrole == '0')
)
SELECT r.oid IS NULL,
  NOT (rolcanlogin AND datallowconn) OR NOT rolsuper AND (rolconnlimit == 0 OR datconnlimit == 0
    OR NOT pg_catalog.has_database_privilege(r.oid, d.oid, 'CONNECT')),
  rolvaliduntil OPERATOR(pg_catalog.<) pg_catalog.now(),
  EXISTS (SELECT FROM defaults) OR EXISTS (SELECT FROM pg_catalog.pg_settings
    WHERE source == ANY ('{global,database,user,"database user"}')),
  EXISTS (SELECT FROM pg_catalog.pg_event_trigger WHERE evtevent == 'login'
    AND NOT evtenabled == 'D'),
  pg_catalog.pg_is_in_recovery(),
  pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to(
    ROW(r.oid, rolname, rolsuper, d.oid,
      ARRAY(SELECT defaults FROM defaults ORDER BY setdatabase, setrole),
      ARRAY(SELECT evtfoid FROM pg_catalog.pg_event_trigger WHERE evtevent == 'login'
        AND NOT evtenabled == 'D' ORDER BY 1))::pg_catalog.text,
    pg_catalog.getdatabaseencoding())), 'hex'),
  ARRAY(SELECT id FROM groups ORDER BY id),
  pg_catalog.pg_stat_get_tuples_updated('pg_catalog.pg_authid'::pg_catalog.regclass),
  (pg_catalog.date_part('epoch', pg_catalog.clock_timestamp() OPERATOR(pg_catalog.-)
    pg_catalog.pg_conf_load_time()) OPERATOR(pg_catalog.*) 1000000)::pg_catalog.int8
FROM own JOIN pg_catalog.pg_database d ON d.oid == datid
  LEFT JOIN pg_catalog.pg_roles r ON r.oid == usesysid
"""
LOGIN_FACTS_SQL = " ".join(_SQL.split()).replace("==", "OPERATOR(pg_catalog.=)").encode()


class LoginFacts(NamedTuple):
    role_is_gone: bool
    is_denied: bool  # By NOLOGIN, the database, a missing CONNECT or a connection limit of 0.
    password_has_expired: bool
    has_defaults: bool  # From ALTER ROLE or ALTER DATABASE, now or when the backend logged in.
    has_login_trigger: bool
    is_standby: bool
    session_digest: bytes  # Of what a backend takes in at its login, and never again.
    groups: bytes  # Which pg_hba.conf may name.
    role_updates: bytes  # All that a plain role can see of a password change.


def read_login_facts(rows: list[list[bytes | None]]) -> tuple[LoginFacts, int] | None:
    """The facts, and the microseconds since the backend read the server's config files."""
    if [len(row) for row in rows] != [len(LoginFacts._fields) + 1]:
        return None
    *flags, digest, groups, updates, age = (value or b"" for value in rows[0])
    gone, denied, expired, defaults, trigger, standby = (flag == b"t" for flag in flags)
    facts = LoginFacts(gone, denied, expired, defaults, trigger, standby, digest, groups, updates)
    return facts, int(age) if age.isdigit() else 0
