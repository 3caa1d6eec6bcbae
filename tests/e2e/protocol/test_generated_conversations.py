"""Set PGBATON_CONVERSATIONS to a larger count for a longer search."""

import os
import ssl
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.certificates import Authority
from tests.support.console import Operator
from tests.support.conversations import COMMITTED, SETUP, conversations, play
from tests.support.differential import Differential, Endpoint
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.server_settings import settable

COUNT = int(os.environ.get("PGBATON_CONVERSATIONS", "250"))
LOOKUP = "SELECT passwd FROM pg_catalog.pg_shadow WHERE usename OPERATOR(pg_catalog.=) $1"

pytestmark = [pytest.mark.every_postgres, pytest.mark.timeout(max(240, COUNT))]


def compare_many(differential, observer, environments, count):
    @settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=[HealthCheck.too_slow],
    )
    @given(conversation=conversations(settable(observer)))
    def compare(conversation):
        differential.compare(partial(play, conversation), SETUP, environments, COMMITTED)

    compare()


def test_no_conversation_tells_the_pooler_from_postgres(differential, observer, shared_pooler):
    compare_many(differential, observer, ["contended", "batched"], COUNT)
    with Operator(shared_pooler) as operator:
        (row,) = operator.show("BATCHING", database="batched")
    assert int(row["statements"]) > 2 * int(row["batches"]), "only the neighbours were batched"


def test_none_does_with_tls_on_both_sides_auth_query_and_two_workers(pooler, tmp_path):
    authority = Authority(tmp_path)
    with ScratchPostgres(hba=[f"hostssl all {USER} all scram-sha-256"]) as postgres:
        postgres.sql(
            "SET password_encryption = 'scram-sha-256';"
            f"CREATE USER {USER} SUPERUSER PASSWORD '{PASSWORD}'"
        )
        authority.secure(postgres)
        lookup = {"query": LOOKUP, "user": "postgres", "pool_size": 4}
        entry = pool(postgres, users=[], auth_query=lookup, server_tls_mode="require")
        server = pooler(
            {"contended": entry}, workers=2, tls_mode="require", **authority.pooler_keys()
        )
        tls = ssl.create_default_context(cafile=authority.certificate)
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        with Endpoint(postgres, "postgres") as direct, Endpoint(server, "contended", tls) as pooled:
            observer = direct.connect()
            compare_many(
                Differential(postgres, server, observer, tls),
                observer,
                ["contended"],
                max(COUNT // 8, 1),
            )
            encrypted = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
            assert pooled.connect().value(encrypted) == "t"
