"""Who gets in, and as whom: PgBouncer and pgbaton on the same ini, user list, hba and ident."""

import getpass
import signal
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.support.certificates import Authority
from tests.support.client import md5_hash
from tests.support.pgbouncer import PROGRAMS, entry
from tests.support.waiting import wait_until

SECRET = "open sesame"
CHALLENGES = {0: "none", 3: "clear", 5: "md5", 10: "scram"}
FORMS = ("plain", "hash", "verifier")
SERVER_METHODS = {"trust": "", "md5": "IN ROLE auth_md5", "scram": "IN ROLE auth_scram"}
WRONG_TYPE = "server login failed: wrong password type"
HBA = """
# TYPE  DATABASE        USER               ADDRESS              METHOD
host    all             plain_md5          10.0.0.0/8           reject
host    closed          all                all_of_them          trust
host    closed          all                127.0.0.1/32         reject
host    closed,trusting all                127.0.0.0 255.0.0.0  trust
host    sameuser        @{folder}/friends  127.0.0.1/32         md5
host    "all"           all                127.0.0.1/32         password
hostssl secured         all                127.0.0.1/32         cert
hostssl mapped          all                127.0.0.1/32         cert map=staff
local   mapped          all                                     peer map=staff
local   trusting        all                                     peer
host    postgres,template1,nowhere,lookup,elsewhere,shared,renaming all 127.0.0.1/32 md5
"""


@pytest.fixture(scope="module")
def secrets(postgres):
    """The user list. `hash_md5` has a hash there, and PostgreSQL asks for its MD5 password."""
    listed = {"app": SECRET, "no_secret": ""}
    for method, group in SERVER_METHODS.items():
        encryption = "md5" if method == "md5" else "scram-sha-256"
        for name in (f"{form}_{method}" for form in (*FORMS, "unlisted")):
            postgres.sql(
                f"SET password_encryption = '{encryption}';"
                f"CREATE ROLE {name} LOGIN PASSWORD '{SECRET}' {group}"
            )
        listed[f"plain_{method}"] = SECRET
        listed[f"hash_{method}"] = md5_hash(f"hash_{method}", SECRET)
    postgres.sql(
        f"CREATE ROLE no_secret LOGIN; CREATE ROLE unlisted_barred PASSWORD '{SECRET}';"
        f"CREATE ROLE unlisted_expired LOGIN PASSWORD '{SECRET}' VALID UNTIL '2001-01-01'"
    )
    with psycopg.connect(host=postgres.host, port=postgres.port, user="postgres") as server:
        stored = dict(server.execute("SELECT rolname, rolpassword FROM pg_authid").fetchall())
    verifiers = {f"verifier_{method}": stored["verifier_scram"] for method in SERVER_METHODS}
    return listed | verifiers


@pytest.fixture(scope="module")
def files():
    """In a folder that the account of PgBouncer can read."""
    with tempfile.TemporaryDirectory(prefix="logins-") as name:
        folder, authority = Path(name), Authority(name)
        certificate, key = authority.issue("pooler")
        (folder / "hba").write_text(HBA.format(folder=folder))
        (folder / "friends").write_text("plain_trust\n")
        (folder / "ident").write_text(f"staff robot app\nstaff {getpass.getuser()} all\n")
        for each in (folder, *folder.iterdir()):
            each.chmod(0o755)
        tls = {"cert_file": certificate, "key_file": key, "ca_file": authority.certificate}
        yield folder, authority, {f"client_tls_{name}": path for name, path in tls.items()}


def outcome(pooler, database, user, password=SECRET, unix=False):
    """The kind of challenge, and then the role on the server or the error."""
    with pooler.connect(database, user, password, unix) as client:
        requests = client.greeting.of_kind("R")
        challenge = CHALLENGES[int.from_bytes(requests[0].body[:4])] if requests else "none"
        if client.greeting.sqlstates:
            return challenge, client.greeting.error["M"]
        return challenge, client.value("SELECT current_user")


def result(*login, **options):
    return outcome(*login, **options)[1]


def with_certificate(pooler, files, name, database, user):
    certificate, key = files[1].issue(name)
    where = {"host": pooler.host, "port": pooler.port, "dbname": database, "user": user}
    try:
        with psycopg.connect(**where, sslmode="require", sslcert=certificate, sslkey=key) as client:
            return client.execute("SELECT current_user").fetchone()[0]
    except psycopg.OperationalError as error:
        return str(error).rpartition("FATAL:")[2].strip()


@pytest.fixture(scope="module", params=PROGRAMS)
def switch(request, module_on_ini, postgres, secrets):
    """`switch("trust")` reloads the pooler with that `auth_type`, and returns it."""
    databases = {"shop": entry(postgres), "forced": entry(postgres, user="plain_scram")}
    databases["own_password"] = entry(postgres, user="unlisted_scram", password=f"'{SECRET}'")
    pooler = module_on_ini(request.param, databases, passwords=secrets, pool_mode="transaction")

    def reload(auth_type):
        main = pooler.sections["pgbouncer"]
        if main.get("auth_type", "md5") != auth_type:
            main["auth_type"], sign = auth_type, f"sign_{len(pooler.sections['databases'])}"
            pooler.sections["databases"][sign] = entry(postgres, user="app")
            pooler.write_config()
            pooler.process.send_signal(signal.SIGHUP)
            wait_until(lambda: result(pooler, sign, "app") == "app")
        return pooler

    return reload


@pytest.fixture(scope="module", params=PROGRAMS)
def ruled(request, module_on_ini, postgres, secrets, files):
    folder, _, tls = files
    lookup = {"auth_user": "plain_trust"}
    postgres.sql("ALTER ROLE plain_trust SUPERUSER")
    names = ("closed", "trusting", "plain_trust", "hash_trust", "all", "secured", "mapped")
    databases = dict.fromkeys(names, entry(postgres)) | {
        "lookup": entry(postgres, **lookup),
        "shared": entry(postgres, user="app", **lookup),
        "*": entry(postgres, dbname=None, **lookup),
    }
    keys = {"auth_type": "hba", "auth_hba_file": folder / "hba", "client_tls_sslmode": "allow"}
    if request.param == "pgbaton":  # Release 1.18 has neither maps nor auth_dbname.
        keys |= {"auth_ident_file": folder / "ident"}
        databases["elsewhere"] = entry(postgres, dbname="absent", auth_dbname="lookup", **lookup)
        databases["renaming"] = entry(postgres, auth_query="'SELECT $1 || 1, 2'", **lookup)
    return module_on_ini(request.param, databases, passwords=secrets, **keys, **tls)


def only_pgbaton(test):
    return pytest.mark.parametrize("ruled", ["pgbaton"], indirect=True)(test)


@pytest.mark.parametrize(
    ("auth_type", "challenges"),
    [
        ("md5", ("md5", "md5", "scram")),
        ("plain", ("clear", "clear", "clear")),
        ("scram-sha-256", ("scram", None, "scram")),
    ],
)
def test_each_form_of_secret_checks_clients(switch, auth_type, challenges):
    pooler = switch(auth_type)
    for form, challenge in zip(FORMS, challenges, strict=True):
        user = f"{form}_trust"
        if challenge is None:
            assert result(pooler, "shop", user) == "SASL authentication failed"
            continue
        refusal = f"{'SASL' if challenge == 'scram' else 'password'} authentication failed"
        assert outcome(pooler, "shop", user) == (challenge, user)
        assert outcome(pooler, "shop", user, "wrong") == (challenge, refusal)
    for user in ("stranger", "no_secret"):
        assert result(pooler, "shop", user).endswith("authentication failed")
        assert result(pooler, "shop", user, "" if auth_type == "md5" else "x") != user


@pytest.mark.parametrize("user", ["plain_md5", "plain_scram", "hash_md5", "verifier_scram"])
def test_a_secret_logs_in_to_a_server_that_it_fits(switch, user):
    assert result(switch("md5"), "shop", user) == user


@pytest.mark.parametrize("switch", ["pgbaton"], indirect=True)  # 1.18 leaves the client waiting.
@pytest.mark.parametrize("user", ["hash_scram", "verifier_md5"])
def test_a_secret_that_does_not_fit_the_server_is_named_as_the_cause(switch, user):
    assert result(switch("md5"), "shop", user) == WRONG_TYPE


def test_a_forced_role_serves_listed_users_and_admits_nobody_itself(switch):
    pooler = switch("md5")
    assert {result(pooler, "forced", f"{form}_trust") for form in FORMS} == {"plain_scram"}
    assert result(pooler, "own_password", "app") == "unlisted_scram"
    assert result(pooler, "own_password", "unlisted_scram").endswith("authentication failed")


def test_only_those_who_prove_themselves_learn_that_a_database_is_unknown(switch):
    pooler = switch("md5")
    assert outcome(pooler, "nowhere", "app") == ("md5", "no such database: nowhere")
    for login in (("app", "wrong"), ("stranger", SECRET)):
        assert outcome(pooler, "nowhere", *login) == outcome(pooler, "shop", *login)


def test_trust_needs_a_known_name(switch):
    pooler = switch("trust")
    assert outcome(pooler, "shop", "no_secret", "") == ("none", "no_secret")
    assert result(pooler, "shop", "stranger") == '"trust" authentication failed'


def test_any_needs_a_forced_role(switch):
    pooler = switch("any")
    assert outcome(pooler, "forced", "stranger", "") == ("none", "plain_scram")
    assert result(pooler, "shop", "app") == "bouncer config error"
    assert result(pooler, "nowhere", "app") in ("no such database: nowhere", "bouncer config error")


@pytest.mark.parametrize("program", PROGRAMS)
def test_cert_takes_the_common_name_of_a_listed_user(on_ini, postgres, files, program):
    keys = {"auth_type": "cert", "client_tls_sslmode": "verify-full", **files[2]}
    pooler = on_ini(program, {"shop": entry(postgres)}, **keys)
    assert with_certificate(pooler, files, "app", "shop", "app") == "app"
    for name, user in (("robot", "app"), ("postgres", "postgres")):
        assert with_certificate(pooler, files, name, "shop", user).endswith("authentication failed")


@pytest.mark.parametrize(
    ("database", "user", "expected"),
    [
        ("closed", "app", ("none", "login rejected")),
        ("trusting", "plain_md5", ("none", "plain_md5")),
        ("plain_trust", "plain_trust", ("md5", "plain_trust")),
        ("all", "hash_trust", ("clear", "hash_trust")),
    ],
)
def test_the_first_readable_rule_decides(ruled, database, user, expected):
    assert outcome(ruled, database, user) == expected


@pytest.mark.parametrize(
    ("database", "user", "unix"),
    [("hash_trust", "hash_trust", False), ("secured", "app", False), ("closed", "app", True)],
)
def test_a_login_without_a_rule_is_refused(ruled, database, user, unix):
    older = ruled.program == "pgbouncer"
    text = "login rejected" if older else "no authentication method is found"
    assert outcome(ruled, database, user, unix=unix) == ("none", text)


def test_peer_refuses_another_account(ruled):
    assert result(ruled, "trusting", "plain_md5", unix=True) == "unix socket login rejected"


@only_pgbaton
def test_maps_translate_certificates_and_accounts(ruled, files):
    assert with_certificate(ruled, files, "robot", "mapped", "app") == "app"
    assert with_certificate(ruled, files, "app", "secured", "app") == "app"
    for login in (("robot", "mapped", "hash_trust"), ("app", "mapped", "app")):
        assert with_certificate(ruled, files, *login) == "certificate authentication failed"
    assert result(ruled, "mapped", "hash_trust", unix=True) == "hash_trust"


@pytest.mark.parametrize("database", ["lookup", "template1"])
def test_unlisted_users_are_looked_up(ruled, database):
    assert outcome(ruled, database, "unlisted_md5") == ("md5", "unlisted_md5")
    assert outcome(ruled, database, "unlisted_scram") == ("scram", "unlisted_scram")
    assert result(ruled, database, "unlisted_scram", "wrong") == "SASL authentication failed"


def test_a_changed_password_counts_at_once(ruled, postgres):
    name = f"fickle_{ruled.program}"
    postgres.sql(f"CREATE ROLE {name} LOGIN PASSWORD 'first'")
    assert result(ruled, "shared", name, "first") == "app"
    postgres.sql(f"ALTER ROLE {name} PASSWORD 'second'")
    assert result(ruled, "shared", name, "first") == "SASL authentication failed"
    assert result(ruled, "shared", name, "second") == "app"


@only_pgbaton
@pytest.mark.parametrize("database", ["lookup", "template1", "nowhere"])
@pytest.mark.parametrize("user", ["stranger", "unlisted_barred", "unlisted_expired"])
def test_a_failed_search_looks_like_a_wrong_password(ruled, database, user):
    wrong = {outcome(ruled, "lookup", name, "x") for name in ("unlisted_md5", "unlisted_scram")}
    assert outcome(ruled, database, user) in wrong
    if user == "stranger":
        wait_until(lambda: "pooler error: no such user" in ruled.log)


@only_pgbaton
def test_auth_dbname_asks_the_server_of_another_entry(ruled):
    """Its own database is missing, where a lookup would end in "bouncer config error"."""
    assert result(ruled, "elsewhere", "unlisted_scram", "wrong") == "SASL authentication failed"
    assert result(ruled, "elsewhere", "unlisted_scram") == 'database "absent" does not exist'


@only_pgbaton
def test_a_query_that_answers_for_another_name_admits_nobody(ruled):
    assert result(ruled, "renaming", "unlisted_trust", "2") == "bouncer config error"
    wait_until(lambda: "the first column is not the name" in ruled.log)
