"""Tellers who move money through the pooler, and the audit of what they were told."""

import itertools
import random
import threading
from collections import Counter
from contextlib import suppress

from tests.chaos.links import reset_on_close
from tests.support import frontend
from tests.support.client import WireClient
from tests.support.pooler import PASSWORD

DATABASE = "bank"
ACCOUNTS = 200
# The ledger has no unique key, so that a transfer run twice shows as two rows.
SCHEMA = f"""
CREATE TABLE accounts AS SELECT id, 0::bigint balance FROM generate_series(1, {ACCOUNTS}) id;
ALTER TABLE accounts ADD PRIMARY KEY (id);
CREATE TABLE ledger (ticket text, payer int, payee int, amount int);
GRANT ALL ON accounts, ledger TO PUBLIC;
CREATE FUNCTION transfer(ticket text, payer int, payee int, amount int) RETURNS text AS $$
    UPDATE accounts SET balance = balance - amount WHERE id = payer;
    UPDATE accounts SET balance = balance + amount WHERE id = payee;
    INSERT INTO ledger VALUES (ticket, payer, payee, amount);
    SELECT concat_ws(' ', ticket, current_user, current_setting('application_name'),
                     current_setting('lock_timeout'));
$$ LANGUAGE sql;
"""
UNBALANCED_ACCOUNTS = """
SELECT count(*) FROM accounts LEFT JOIN (
    SELECT id, sum(amount) total FROM (
        SELECT payee id, amount FROM ledger UNION ALL SELECT payer, -amount FROM ledger
    ) entries GROUP BY id
) sums USING (id) WHERE balance <> coalesce(total, 0)
"""
# Lost connections, lack of resources, and cancels or shutdowns. No fault explains another error.
EXPECTED_ERROR_CLASSES = ("08", "53", "57")


class Refused(Exception):
    """The request failed with an error that a fault explains."""


class Teller(threading.Thread):
    def __init__(self, pooler, user, number, seed):
        super().__init__(name=f"teller{number}", daemon=True)
        self.closing_time = threading.Event()
        self.acknowledged, self.in_doubt = set(), set()
        self.events, self.errors = Counter(), Counter()
        self.problems = []
        self.client = None
        self.takes_cancels = number % 2 == 0
        self._pooler, self._user = pooler, user
        self._random = random.Random(f"{seed} {number}")
        self._tickets = (f"{self.name}-{serial}" for serial in itertools.count())
        self._lock_timeout = f"{60_001 + 2 * number}ms"  # Session state that is this teller's own.

    def run(self):
        while not self.closing_time.is_set():
            try:
                with WireClient(self._pooler.host, self._pooler.port) as self.client:
                    self._work_a_shift()
            except (Refused, EOFError, ConnectionError):
                self.events["connections lost or refused"] += 1
                self.closing_time.wait(0.02)
            except Exception as error:
                self.problems.append(f"{self.name}: {error!r}")

    def _work_a_shift(self):
        self._check(self.client.log_in(DATABASE, self._user, PASSWORD, application_name=self.name))
        self._ask(frontend.query(f"SET lock_timeout = '{self._lock_timeout}'"))
        # Every teller uses the same name for a statement of its own.
        statement = f"SELECT transfer($1, $2, $3, $4) WHERE '{self.name}' = split_part($1, '-', 1)"
        self._ask(frontend.parse("pay", statement), frontend.SYNC)
        ways = [self._pay_at_once, self._pay_prepared, self._pay_in_block, self._roll_back, None]
        while not self.closing_time.is_set():
            way = self._random.choices(ways, [30, 30, 30, 8, 2])[0]
            # Locking the lower account first rules out deadlocks.
            payer, payee = sorted(self._random.sample(range(1, ACCOUNTS + 1), 2))
            order = (next(self._tickets), payer, payee, self._random.randint(-99, 99))
            if way is None:
                return self._vanish(order)
            try:
                way(order)
            except Refused:
                while self.client.status != "I":
                    with suppress(Refused):
                        self._ask(frontend.query("ROLLBACK"))

    def _pay_at_once(self, order):
        self._check_receipt(order, self._commit(order, frontend.query(f"SELECT transfer{order}")))

    def _pay_prepared(self, order):
        self._check_receipt(order, self._commit(order, frontend.run("pay", *order), frontend.SYNC))

    def _pay_in_block(self, order):
        self._begin(order)
        self._commit(order, frontend.query("COMMIT"))

    def _roll_back(self, order):
        self._begin(order)
        self._ask(frontend.query("SELECT pg_sleep(0.01)"))
        self._ask(frontend.query("ROLLBACK"))

    def _vanish(self, order):
        self._begin(order)
        last_words = [
            b"",
            frontend.query("COMMIT")[:-2],
            frontend.query("SELECT pg_sleep(0.05)"),
            frontend.query("SELECT repeat('x', 1000) FROM generate_series(1, 1000)"),
        ]
        self.client.socket.sendall(self._random.choice(last_words))
        if self._random.random() < 0.5:
            reset_on_close(self.client.socket)
        self.events["clients vanished"] += 1

    def _begin(self, order):
        self._ask(frontend.query("BEGIN"))
        self._check_receipt(order, self._ask(frontend.query(f"SELECT transfer{order}")))
        assert self.client.status == "T", f"the transaction of {order} ended by itself"

    def _commit(self, order, *messages):
        self.in_doubt.add(order[0])
        replies = self._ask(*messages)
        self.in_doubt.remove(order[0])
        self.acknowledged.add(order[0])
        return replies

    def _ask(self, *messages):
        self.client.transcript.clear()
        return self._check(self.client.exchange(*messages))

    def _check(self, replies):
        for sqlstate in replies.sqlstates:
            self.errors[sqlstate] += 1
            assert sqlstate.startswith(EXPECTED_ERROR_CLASSES), f"unexplained error: {replies}"
            assert sqlstate != "57014" or self.takes_cancels, f"another's cancel: {replies}"
            raise Refused
        return replies

    def _check_receipt(self, order, replies):
        expected = f"{order[0]} {self._user} {self.name} {self._lock_timeout}"
        assert replies.value == expected, f"wrong reply: expected {expected}, got {replies}"


class Clerk(Teller):
    """Has no state of its own and writes one plain statement at a time, so it is batched."""

    _NOTE = "INSERT INTO ledger VALUES ({}, 1, 1, 0) RETURNING ticket || ' ' || current_user"

    def _work_a_shift(self):
        self._check(self.client.log_in(DATABASE, self._user, PASSWORD))
        self._ask(frontend.parse("note", self._NOTE.format("$1")), frontend.SYNC)
        while not self.closing_time.is_set():
            ticket, account = next(self._tickets), self._random.randint(1, ACCOUNTS)
            note = self._random.choice(
                (
                    frontend.query(self._NOTE.format(f"'{ticket}'")),
                    frontend.parse_and_run("", self._NOTE.format("$1"), ticket) + frontend.SYNC,
                    frontend.run("note", ticket) + frontend.SYNC,
                )
            )
            # The row may be locked by a teller.
            touch = f"UPDATE accounts SET balance = balance WHERE id = {account} RETURNING id"
            with suppress(Refused):
                receipt = self._commit((ticket,), note)
                assert receipt.value == f"{ticket} {self._user}", f"wrong reply: {receipt}"
                assert self._ask(frontend.query(touch)).value == str(account), "wrong account"
            if self._random.random() < 0.02:
                self.client.send(frontend.query(touch))
                self.events["clients vanished"] += 1
                return


def audit(postgres, tellers):
    """Counts of what must never happen."""
    ledger = Counter(postgres.sql("SELECT ticket FROM ledger").split())
    acknowledged = set().union(*(teller.acknowledged for teller in tellers))
    in_doubt = set().union(*(teller.in_doubt for teller in tellers))
    return {
        "acknowledged commits missing": len(acknowledged - ledger.keys()),
        "transfers applied twice": ledger.total() - len(ledger),
        "transfers applied without a commit": len(ledger.keys() - acknowledged - in_doubt),
        "accounts that disagree with the ledger": int(postgres.sql(UNBALANCED_ACCOUNTS)),
        "wrong replies or unexplained errors": sum(len(teller.problems) for teller in tellers),
    }
