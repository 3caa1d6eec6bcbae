"""What connected clients and warm pools make of a server's new role, or of a new list of hosts."""

from contextlib import ExitStack

import pytest
import yaml

from pgbaton.admin.demo.scratch_postgres import ScratchPostgres
from tests.support.batches import SETUP, BatchPool, read
from tests.support.console import Operator
from tests.support.differential import QUICK_LOGIN, Endpoint
from tests.support.frontend import query
from tests.support.pooler import PASSWORD, USER, pool
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(120)


class Member(ScratchPostgres):
    def restart_as_standby(self):
        self.stop()
        (self._data / "standby.signal").touch()
        self.start()

    def promote(self):
        self.sql("SELECT pg_promote()")


@pytest.fixture(scope="module")
def member():
    with Member() as server:
        server.sql(f"CREATE ROLE {USER} LOGIN SUPERUSER PASSWORD '{PASSWORD}'; {SETUP}")
        yield server


@pytest.fixture
def cleanup(member):
    with ExitStack() as stack:
        yield stack
    member.sql("SELECT pg_promote() WHERE pg_is_in_recovery()")


def is_ended_by_the_demotion(client):
    if not client.has_input():
        client.send(query("UPDATE notes SET hits = 1"))
    error = client.read_until("EZ").error
    return error["C"] == "57P01" and "standby" in error["M"] and not client.read_until_closed()


def test_a_demotion_ends_the_primarys_clients_and_a_promotion_ends_none(member, pooler, cleanup):
    pools = {
        "shop": pool(member, user=QUICK_LOGIN, statement_batching="reads"),
        "listed": pool(member, user=QUICK_LOGIN, server_host=f"127.0.0.1,{member.socket_dir}"),
    }
    running = pooler(pools, statement_batch_timeout=2000, query_wait_timeout=30_000)
    shop, listed = (cleanup.enter_context(Endpoint(running, name)) for name in pools)
    writer, idler, indifferent = shop.connect(), shop.connect(), listed.connect()
    member.restart()
    writer.must("UPDATE notes SET hits = 0")

    member.restart_as_standby()
    assert is_ended_by_the_demotion(writer)
    assert is_ended_by_the_demotion(idler)
    assert indifferent.value("SELECT pg_is_in_recovery()") == "t"

    batch_pool = BatchPool(running, "shop", cleanup)
    batch_pool.teach(read(0))
    is_reported = "in_hot_standby" in batch_pool.clients[0].parameters
    member.promote()
    replies = batch_pool.together(*map(read, range(4)))
    assert [each.value for each in replies] == [f"note {n}" for n in range(4)]
    assert batch_pool.figures("statements", "shapes") == [4, 1]
    assert {each.parameters.get("in_hot_standby", "off") for each in batch_pool.clients} == {"off"}

    if not is_reported:  # Only a new backend can tell.
        batch_pool.operator.must("RECONNECT shop")
        batch_pool.clients[0].must("SELECT 1")
    member.restart_as_standby()
    assert all(map(is_ended_by_the_demotion, batch_pool.clients))


def test_a_demotion_reaches_the_clients_of_every_worker(member, pooler, cleanup):
    running = pooler({"shop": pool(member, user=QUICK_LOGIN)}, workers=2, query_wait_timeout=30_000)
    shop = cleanup.enter_context(Endpoint(running, "shop"))
    clients = [shop.connect() for _ in range(8)]
    member.restart_as_standby()
    assert all(map(is_ended_by_the_demotion, clients))
    assert {shop.connect().value("SELECT pg_is_in_recovery()") for _ in range(8)} == {"t"}


def test_a_new_list_of_hosts_closes_only_the_backends_on_those_that_left(
    member, postgres, pooler, cleanup
):
    first, second = f"localhost:{postgres.port}", f"127.0.0.1:{member.port}"
    running = pooler({"db": pool(postgres, 2, user=QUICK_LOGIN, server_host="localhost")})
    operator = cleanup.enter_context(Operator(running))
    endpoint = cleanup.enter_context(Endpoint(running, "db"))
    clients = [endpoint.connect(), endpoint.connect()]

    def list_hosts(*hosts):
        config = yaml.safe_load(running.config_path.read_text())
        config["pools"]["db"]["server_host"] = ",".join(hosts)
        running.config_path.write_text(yaml.safe_dump(config))
        operator.must("RELOAD")

    def backends():
        sql = "BEGIN; SELECT inet_server_port(), pg_backend_pid()"
        found = {client.must(sql).rows[0] for client in clients}
        for client in clients:
            client.must("COMMIT")
        return found

    def ports(found):
        return sorted(int(port) for port, _ in found)

    staying = (str(postgres.port), str(clients[0].backend_pid()))
    list_hosts(first, second)
    both = backends()
    assert staying in both and ports(both) == sorted([postgres.port, member.port])
    list_hosts(second, first)
    assert backends() == both

    clients[0].hold_backend()
    list_hosts(first)
    clients[0].must("COMMIT")
    wait_until(lambda: len(operator.show("SERVERS")) == 1)
    after = backends()
    assert staying in after and ports(after) == [postgres.port] * 2

    list_hosts(second)
    assert ports(backends()) == [member.port] * 2
