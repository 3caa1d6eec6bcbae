"""What the commands of the `pgbouncer` database do."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.activity import backends, start_long_query
from tests.support.frontend import query
from tests.support.pgbouncer import WATCHER, entry, show
from tests.support.waiting import wait_until

# Each is answered as by Debian's pgbouncer, and leaves nothing changed.
FOR_THE_ADMIN = (
    *("nonsense", "SHOW", "SHOW nonsense;", "SHOW POOLS now", "PAUSE a b", "SET pool_mode"),
    *("RESUME", "RESUME forced", "RESUME pgbouncer", "DISABLE", "ENABLE", "ENABLE forced"),
    *(f"{verb} pgbouncer" for verb in ("PAUSE", "KILL", "DISABLE", "ENABLE", "RECONNECT")),
    *("WAIT_CLOSE pgbouncer", 'reconnect "local";', "Wait_Close local"),
    *("SET nonsense = 1", "SET max_client_conn = many", "SET pool_mode = transaction"),
    *("set pool_mode to 'transaction';", "SET client_encoding = 'UTF8'", "SET timezone TO 'x'"),
    *("SHOW client_encoding", "select datestyle", "SHOW default_transaction_isolation"),
    *("SHOW timezone", "SHOW standard_conforming_strings", "SHOW HELP", "RELOAD"),
)
FOR_A_WATCHER = (
    *("PAUSE", "RESUME", "SUSPEND", "RELOAD", "SHUTDOWN", "KILL forced", "DISABLE forced"),
    *("ENABLE forced", "RECONNECT", "WAIT_CLOSE", "SET pool_mode = session", "SHOW FDS"),
    *("SET datestyle = iso", "SHOW DNS_ZONES"),
)


def gist(replies):
    return [
        [reply.fields[code] for code in "SCM"] if reply.kind in "EN" else reply.comparable()
        for reply in replies
    ]


def refused(console, command):
    error = console.query(command).error
    assert (error["S"], error["C"]) == ("ERROR", "08P01")
    return error["M"]


def state(console):
    (name,) = [row["key"] for row in show(console, "STATE", value="yes")]
    return name


def wait_for_queue(desk):
    wait_until(lambda: show(desk.admin, "POOLS", database=desk.database, cl_waiting="1"))


def test_answers_errors_and_tags_are_those_of_debians_pgbouncer(desk_of):
    def answers(desk):
        watcher = desk.console(WATCHER)
        return (
            {text: gist(desk.admin.query(text)) for text in FOR_THE_ADMIN},
            {text: gist(watcher.query(text)) for text in FOR_A_WATCHER},
            desk.admin.parameters | {"server_version": ""},
        )

    own = desk_of("one")
    assert answers(own) == answers(desk_of("pgbouncer"))
    assert own.admin.parameters["server_version"] == "1.25.2/bouncer"


@pytest.mark.parametrize("by_name", [True, False])
def test_pause_replies_once_every_backend_is_closed(each, observer, by_name):
    target = each.database if by_name else ""
    holder, queued, pauser = each.connect(), each.connect(), each.console()
    pid = holder.hold_backend()
    pauser.send(query(f"PAUSE {target}"))
    if by_name:
        wait_until(lambda: show(each.admin, "DATABASES", name=target, paused="1"))
    else:
        wait_until(lambda: is_paused(each))
    assert not pauser.has_input(within=0.05)
    holder.must("COMMIT")
    assert gist(pauser.replies())[0] == ("C", b"PAUSE\0")
    assert not show(each.admin, "SERVERS", database=each.database)
    wait_until(lambda: not backends(observer, f"pid = {pid}"))
    queued.send(query("SELECT 7"))
    wait_for_queue(each)
    each.admin.must(f"RESUME {target}")
    assert queued.replies().value == "7"


def is_paused(desk):
    if desk.running.program == "pgbouncer":
        return refused(desk.admin, "KILL pgbouncer") == "already suspended/paused"
    return state(desk.admin) == "paused"


def test_a_pause_covers_a_database_that_a_reload_adds(ours, postgres):
    ours.admin.must("PAUSE")
    assert refused(ours.admin, "PAUSE") == "already suspended/paused"
    ours.running.sections["databases"]["added"] = entry(postgres)
    ours.running.write_config()
    ours.admin.must("RELOAD")
    assert state(ours.admin) == "paused"
    with ThreadPoolExecutor(1) as threads:
        login = threads.submit(ours.connect, "added")
        wait_until(lambda: show(ours.admin, "POOLS", database="added", cl_waiting="1"))
        ours.admin.must("RESUME")
        assert login.result().value("SELECT 1") == "1"


def test_resume_ends_the_wait_of_a_pause(ours):
    ours.connect().hold_backend()
    pauser = ours.console()
    pauser.send(query(f"PAUSE {ours.database}"))
    wait_until(lambda: show(ours.admin, "DATABASES", name=ours.database, paused="1"))
    assert refused(ours.admin, "RESUME") == "pooler is not paused/suspended"
    assert refused(ours.admin, "SUSPEND") == "cannot suspend with paused databases"
    ours.admin.must(f"RESUME {ours.database}")
    assert pauser.replies().error["M"] == "RESUME came before the pause was complete"


def test_signals_and_the_console_share_one_pause(ours):
    ours.running.process.send_signal(signal.SIGUSR1)
    wait_until(lambda: state(ours.admin) == "paused")
    ours.admin.must("RESUME")
    ours.admin.must("SUSPEND")
    ours.running.process.send_signal(signal.SIGUSR2)
    wait_until(lambda: state(ours.admin) == "active")


def test_disable_refuses_only_new_clients_and_outlasts_a_reload(each):
    client = each.connect()
    each.admin.must(f"DISABLE {each.database}")
    each.admin.must("RELOAD")
    assert show(each.admin, "DATABASES", name=each.database, disabled="1")
    for _ in range(4):
        error = each.connect().greeting.error
        assert (error["C"], error["M"]) == ("08P01", f'database "{each.database}" is disabled')
    assert client.value("SELECT 1") == "1"
    each.admin.must(f"ENABLE {each.database}")
    assert each.connect().value("SELECT 2") == "2"


def test_wait_close_waits_for_the_backends_that_reconnect_marked(each):
    holder, waiter = each.connect(), each.console()
    pid = holder.hold_backend()
    each.admin.must(f"RECONNECT {each.database}")
    assert show(each.admin, "SERVERS", remote_pid=str(pid), close_needed="1")
    waiter.send(query(f"WAIT_CLOSE {each.database}"))
    assert not waiter.has_input(within=0.05)
    holder.must("COMMIT")
    assert gist(waiter.replies())[0] == ("C", b"WAIT_CLOSE\0")
    assert holder.backend_pid() != pid


def test_kill_drops_everyone_and_leaves_the_database_paused(each):
    holder, idle, bystander = each.connect(), each.connect(), each.connect("forced")
    holder.hold_backend()
    each.admin.must(f"KILL {each.database}")
    for client in (holder, idle):
        assert client.read_until_closed().error["M"] == "database removed"
    wait_until(lambda: not show(each.admin, "SERVERS", database=each.database))
    assert show(each.admin, "DATABASES", name=each.database, paused="1")
    assert bystander.value("SELECT 1") == "1"
    each.admin.must(f"RESUME {each.database}")
    assert each.connect().value("SELECT 2") == "2"


def test_kill_without_a_name_stops_running_queries_everywhere(ours, observer):
    client = ours.connect()
    pid = start_long_query(observer, client)
    ours.admin.must("KILL")
    assert client.read_until_closed().error["M"] == "database removed"
    wait_until(lambda: not backends(observer, f"pid = {pid}"))
    paused = [row["name"] for row in show(ours.admin, "DATABASES", paused="1")]
    assert ours.database in paused
    for name in paused:
        ours.admin.must(f"RESUME {name}")


def test_kill_client_drops_one_client_of_any_worker(ours):
    clients = [ours.connect() for _ in range(4)] + [ours.console()]
    clients[0].hold_backend()
    ids = {int(row["port"]): row["id"] for row in show(ours.admin, "CLIENTS")}
    while clients:
        client = clients.pop()
        command = f"KILL_CLIENT {ids[client.socket.getsockname()[1]]}"
        ours.admin.must(command)
        assert client.read_until_closed().error["M"] == "admin forced disconnect"
        assert all(other.value("SELECT 1") == "1" for other in clients)
    assert refused(ours.admin, command) == "client not found"
    for text in ("", "x", "-1", "9" * 30):
        assert refused(ours.admin, f"KILL_CLIENT {text}") == "invalid client pointer supplied"


def test_suspend_holds_all_traffic_until_resume(each):
    clients = [each.connect() for _ in range(3)]
    clients[0].hold_backend()
    each.admin.must("SUSPEND")
    assert refused(each.admin, "PAUSE") == "already suspended/paused"
    for client in clients:
        client.send(query("SELECT 5"))
    assert not any(client.has_input(within=0.03) for client in clients)
    each.admin.must("RESUME")
    assert [client.replies().value for client in clients] == ["5"] * 3


def test_suspend_drops_a_client_that_does_not_read_within_suspend_timeout(ours):
    stuck, idle = ours.connect(), ours.connect()
    stuck.send(query("SELECT repeat('x', 1000000) FROM generate_series(1, 1000)"))
    ours.admin.must("SET suspend_timeout = 0.05")
    port = str(stuck.socket.getsockname()[1])

    def is_dropped_by_a_suspension():
        """One that finds room in the kernel's buffers has flushed the client, and keeps it."""
        ours.admin.must("SUSPEND")
        assert state(ours.admin) == "suspended"
        assert "suspended" in ours.admin.query("UPGRADE").error["M"]
        ours.admin.must("RESUME")
        return not show(ours.admin, "CLIENTS", port=port)

    wait_until(is_dropped_by_a_suspension)
    ours.admin.must("RELOAD")
    assert "Z" not in stuck.read_until_closed().kinds
    assert idle.value("SELECT 1") == "1"


def test_set_holds_until_the_next_reload(each):
    def size():
        (row,) = show(each.admin, "DATABASES", name=each.database)
        return row["pool_size"], show(each.admin, "CONFIG", key="default_pool_size")[0]["value"]

    holder, queued = each.connect(), each.connect()
    each.admin.must("SET default_pool_size = 1")
    assert size() == ("1", "1")
    each.running.sections["pgbouncer"]["default_pool_size"] = 20
    each.running.write_config()
    each.admin.must("RELOAD")
    assert size() == ("20", "20")
    assert holder.hold_backend() != queued.hold_backend()


def test_a_failed_set_or_reload_names_its_cause_and_changes_nothing(ours):
    before = show(ours.admin, "CONFIG")
    assert "max_client_conn" in ours.admin.query("SET max_client_conn = many").error["D"]
    assert "restart" in ours.admin.must("SET listen_port = 1").of_kind("N")[-1].fields["M"]
    ours.running.config_path.write_text("[pgbouncer]\npool_mode = sometimes\n")
    error = ours.admin.query("RELOAD").error
    ours.running.write_config()
    assert (error["C"], error["M"]) == ("F0000", "RELOAD failed, see logs for additional details")
    assert "pool_mode" in error["D"]
    assert show(ours.admin, "CONFIG") == before


def test_each_shutdown_waits_for_less_than_the_one_before(on_ini, postgres):
    running = on_ini("pgbaton", {"shop": entry(postgres)}, pool_mode="transaction", workers=2)
    holder, idle, console = running.connect("shop"), running.connect("shop"), running.console()
    for verb in ("PAUSE", "RESUME", "DISABLE", "KILL", "RECONNECT", "WAIT_CLOSE"):
        assert refused(console, f"{verb} nowhere") == "no such database: nowhere"
    holder.hold_backend()
    assert gist(console.must("SHUTDOWN WAIT_FOR_CLIENTS"))[0] == ("C", b"SHUTDOWN\0")
    wait_until(lambda: "once every client has left" in running.log)
    assert idle.value("SELECT 1") == "1"
    console.must("SHUTDOWN WAIT_FOR_SERVERS")
    wait_until(lambda: "once every backend is released" in running.log)
    assert holder.value("SELECT 2") == "2"
    console.send(query("SHUTDOWN"))
    assert not console.read_until_closed()
    assert running.process.wait(15) == 0
