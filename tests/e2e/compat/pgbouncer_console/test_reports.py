"""What the SHOW commands of the `pgbouncer` database answer."""

import re

import psycopg
import pytest

from tests.support import frontend as f
from tests.support.pgbouncer import ADMIN, PASSWORDS, show
from tests.support.pooler import USER
from tests.support.waiting import wait_until

OIDS = {"t": 25, "i": 23, "q": 20, "n": 1700, "b": 17}
CONNECTION = """type user database replication state addr :t port :i local_addr :t local_port :i
    connect_time request_time :t wait wait_us close_needed :i ptr link :t remote_pid :i
    tls application_name :t prepared_statements id :i"""
BUFFERS = " recv_pos pkt_pos pkt_remain send_pos send_remain pkt_avail send_avail :i"
PLAIN_STATS = """database :t server_assignment_count xact_count query_count bytes_received
    bytes_sent xact_time query_time wait_time """
# PgBouncer's, up to 1.25 and its development since. A type is that of the names before it.
SHAPES = {
    "POOLS": """database user :t cl_active cl_waiting cl_active_cancel_req cl_waiting_cancel_req
        sv_active sv_active_cancel sv_being_canceled sv_idle sv_used sv_tested sv_login maxwait
        maxwait_us :i pool_mode load_balance_hosts :t""",
    "STATS": """database :t total_server_assignment_count total_xact_count total_query_count
        total_received total_sent total_xact_time total_query_time total_wait_time
        total_client_parse_count total_server_parse_count total_bind_count total_client_login_count
        avg_server_assignment_count avg_xact_count avg_query_count avg_recv avg_sent avg_xact_time
        avg_query_time avg_wait_time avg_client_parse_count avg_server_parse_count avg_bind_count
        avg_client_login_count :n""",
    "STATS_TOTALS": PLAIN_STATS
    + "client_parse_count server_parse_count bind_count client_login_count :n",
    "STATS_AVERAGES": PLAIN_STATS
    + "avg_client_parse_count avg_server_parse_count avg_bind_count avg_client_login_count :n",
    "TOTALS": "name :t value :n",
    "CLIENTS": CONNECTION,
    "SERVERS": CONNECTION,
    "SOCKETS": CONNECTION + BUFFERS,
    "ACTIVE_SOCKETS": CONNECTION + BUFFERS,
    "DATABASES": """name host :t port :i database force_user :t pool_size min_pool_size
        reserve_pool_size server_lifetime :i pool_mode load_balance_hosts :t max_connections
        current_connections max_client_connections current_client_connections paused disabled :i""",
    "USERS": """name pool_size reserve_pool_size pool_mode :t max_user_connections
        current_connections max_user_client_connections current_client_connections :i""",
    "CONFIG": "key value default changeable :t",
    "LISTS": "list :t items :i",
    "STATE": "key value :t",
    "VERSION": "version :t",
    "PEERS": "peer_id :i host :t port pool_size :i",
    "PEER_POOLS": "peer_id cl_active_cancel_req cl_waiting_cancel_req sv_active_cancel sv_login :i",
    "MEM": "name :t size used free memtotal :i",
    "DNS_HOSTS": "hostname :t ttl :q addrs :t",
    "DNS_ZONES": "zonename :t serial :q count :i",
    "FDS": """fd :i task user database addr :t port :i cancel :q link :i client_encoding
        std_strings datestyle timezone password :t scram_client_key scram_server_key :b""",
}
NOT_IN_DEBIANS = {"STATE", "PEERS", "PEER_POOLS"}


def expected_shape(report):
    groups = re.findall(r"([^:]+):(\w)", SHAPES[report])
    return [(name, OIDS[mark]) for names, mark in groups for name in names.split()]


def shape(console, report):
    (description,) = console.must(f"SHOW {report}").of_kind("T")
    return [(name.decode(), int.from_bytes(rest[2:6])) for name, rest in description.columns]


def one(console, report, **wanted):
    (row,) = show(console, report, **wanted)
    return row


def test_every_report_has_pgbouncers_columns_and_types(ours):
    ours.connect().hold_backend()
    assert {name: shape(ours.admin, name) for name in SHAPES} == {
        name: expected_shape(name) for name in SHAPES
    }


def test_debians_columns_are_among_ours_in_the_same_order(desk_of):
    console = desk_of("pgbouncer").admin
    for report in SHAPES.keys() - NOT_IN_DEBIANS:
        theirs = [column for column in shape(console, report) if column[0] != "reserve_pool"]
        assert [column for column in expected_shape(report) if column in theirs] == theirs


def test_values_are_those_of_debians_pgbouncer(desk_of):
    def observe(desk):
        desk.connect("sessions").must("SELECT 1")
        desk.connect("forced", user=ADMIN).hold_backend()
        rows = [one(desk.admin, "DATABASES", name=name) for name in ("forced", "sessions", "local")]
        rows += [one(desk.admin, "POOLS", database=name) for name in ("forced", "sessions")]
        rows += [one(desk.admin, "POOLS", database="pgbouncer")]
        rows += [one(desk.admin, "DATABASES", name="pgbouncer") | {"port": "own"}]
        rows += [one(desk.admin, "USERS", name="watcher")]
        keys = ("pool_mode", "max_client_conn", "admin_users", "server_lifetime", "listen_addr")
        return rows + [one(desk.admin, "CONFIG", key=key) for key in keys]

    for theirs, own in zip(observe(desk_of("pgbouncer")), observe(desk_of("one")), strict=True):
        own["reserve_pool"] = own.get("reserve_pool_size")
        assert theirs == {name: own[name] for name in theirs}


def test_a_client_and_its_backend_name_each_other(each):
    client = each.connect(application_name="till")
    pid = client.hold_backend()
    front = one(each.admin, "CLIENTS", database=each.database)
    back = one(each.admin, "SERVERS", database=each.database, state="active")
    assert (front["link"], back["link"]) == (back["ptr"], front["ptr"])
    assert front["ptr"] != back["ptr"]
    assert [front[name] for name in ("type", "user", "state", "application_name", "tls")] == [
        *("C", USER, "active", "till", "")
    ]
    assert (front["addr"], int(front["port"])) == client.socket.getsockname()
    assert (front["local_addr"], int(front["local_port"])) == client.socket.getpeername()
    assert (back["type"], back["remote_pid"], back["close_needed"]) == ("S", str(pid), "0")
    assert back["local_port"] == client.value("SELECT inet_client_port()")
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \S+", front["connect_time"])
    states = {row["state"] for row in show(each.admin, "SOCKETS", database=each.database)}
    assert states == {"cl_active", "sv_active"}


def test_waiting_clients_are_counted_and_timed(each):
    holders = [each.connect("forced") for _ in range(4)]
    waiter = holders.pop()
    for holder in holders:
        holder.hold_backend()
    waiter.send(f.query("SELECT 1"))
    (pool,) = wait_until(lambda: show(each.admin, "POOLS", database="forced", cl_waiting="1"))
    assert (pool["cl_active"], pool["sv_active"], pool["sv_idle"]) == ("3", "3", "0")
    row = one(each.admin, "CLIENTS", database="forced", state="waiting")
    assert int(row["port"]) == waiter.socket.getsockname()[1]
    wait_until(lambda: int(one(each.admin, "POOLS", database="forced")["maxwait_us"]))
    assert one(each.admin, "DATABASES", name="forced")["current_connections"] == "3"


def test_statistics_count_from_the_clients_side(ours):
    clients = [ours.connect() for _ in range(4)]
    for client in clients:
        client.must("SELECT repeat('x', 5000)")
        client.exchange(f.parse("s", "SELECT 1"), f.run("s"), f.run("s"), f.SYNC)
    stats = one(ours.admin, "STATS", database=ours.database)
    names = ("xact", "query", "client_parse", "bind", "client_login")
    assert [int(stats[f"total_{name}_count"]) for name in names] == [8, 8, 4, 8, 4]
    assert 0 < int(stats["total_received"]) < 4000 < 20_000 < int(stats["total_sent"])
    assert int(stats["total_server_parse_count"]) >= 4
    assert int(stats["avg_query_time"]) == int(stats["total_query_time"]) // 8 > 0
    totals = one(ours.admin, "STATS_TOTALS", database=ours.database)
    assert list(totals.values()) == list(stats.values())[:13]
    averages = one(ours.admin, "STATS_AVERAGES", database=ours.database)
    assert averages["xact_time"] == stats["avg_xact_time"]
    whole = dict(ours.admin.must("SHOW TOTALS").rows)
    assert len(whole) == 24
    sent = sum(int(row["total_sent"]) for row in show(ours.admin, "STATS"))
    assert int(whole["total_server_bytes"]) == sent


def test_lists_and_users_count_what_exists(ours):
    ours.connect("forced", user="watcher").hold_backend()

    def agree():
        lists = dict(ours.admin.must("SHOW LISTS").rows)
        reports = {"databases": "DATABASES", "pools": "POOLS", "users": "USERS"}
        reports |= {"used_clients": "CLIENTS", "used_servers": "SERVERS"}
        return all(int(lists[key]) == len(show(ours.admin, name)) for key, name in reports.items())

    wait_until(agree)
    watcher = one(ours.admin, "USERS", name="watcher")
    assert list(watcher.values()) == ["watcher", "", "", "session", "9", "0", "0", "1"]
    assert int(one(ours.admin, "MEM", name="resident_pages")["memtotal"]) > 10 << 20


def test_a_database_made_from_the_wildcard_is_listed(each):
    each.connect("postgres").must("SELECT 1")
    assert one(each.admin, "DATABASES", name="postgres")["database"] == "postgres"
    assert not show(each.admin, "DATABASES", name="*")


def test_a_replication_connection_is_listed_and_can_be_killed(ours, observer):
    observer.must(f"ALTER ROLE {USER} REPLICATION")
    client = ours.connect(replication="database")
    assert client.must("IDENTIFY_SYSTEM").rows
    row = one(ours.admin, "CLIENTS", database=ours.database, replication="logical")
    assert one(ours.admin, "SERVERS", database=ours.database)["link"] == row["ptr"]
    ours.admin.must(f"KILL_CLIENT {row['id']}")
    assert not client.read_until_closed()


def test_no_report_shows_a_secret(ours):
    client = ours.connect("forced")
    client.hold_backend()
    tag = ours.admin.must("SET auth_ldap_options = 'ldapserver=127.0.0.1 ldapprefix=hush-hush'")
    try:
        replies = [tag, *(ours.admin.must(f"SHOW {name}") for name in (*SHAPES, "PGBATON CONFIG"))]
    finally:
        ours.admin.must("RELOAD")
    seen = str(replies) + ours.running.log
    assert not [word for word in ("hush-hush", *PASSWORDS.values()) if word in seen]
    descriptors = show(ours.admin, "FDS")
    assert {row["task"] for row in descriptors} == {"pooler", "client", "server"}
    assert {(row["cancel"], row["password"], row["scram_client_key"]) for row in descriptors} == {
        ("0", None, None)
    }


def test_our_own_reports_work_here_too(ours):
    ours.connect().must("SELECT 1")
    assert one(ours.admin, "POOL_SCALING", database=ours.database)["creates"] == "1"
    assert ours.admin.value("SHOW VERSION") == "PgBouncer 1.25.2"
    assert ours.admin.value("SHOW PGBATON VERSION").startswith("pgbaton ")
    (notice,) = ours.admin.must("SHOW HELP").of_kind("N")
    for line in ("SHOW WAITERS", "SHOW PGBATON POOLS", "SHOW FDS", "KILL_CLIENT <client_id>"):
        assert f"\t{line}\n" in notice.fields["D"]


@pytest.mark.parametrize("binary", [False, True])
def test_a_driver_may_use_the_extended_protocol(desk_of, binary):
    running = desk_of("one").running
    login = {"user": ADMIN, "password": PASSWORDS[ADMIN], "dbname": "pgbouncer"}
    with psycopg.connect(host=running.host, port=running.port, **login) as connection:
        for report in SHAPES:
            found = connection.execute(f"SHOW {report}", binary=binary, prepare=True).fetchall()
            assert all(len(row) == len(expected_shape(report)) for row in found)
        assert ("peers", 0) in connection.execute("SHOW LISTS", binary=binary).fetchall()
