"""What goes wrong while the tellers work."""

import random
import time
from collections import Counter

from tests.chaos.bank import DATABASE
from tests.support.client import WireClient
from tests.support.console import edit_config


class Faults:
    def __init__(self, postgres, network, pooler, operator, tellers, seed):
        self.counts = Counter()
        self._postgres, self._network, self._pooler = postgres, network, pooler
        self._operator, self._tellers = operator, tellers
        self._random = random.Random(seed)
        self._kinds = {
            "backends killed": (self._kill_backend, 5),
            "PostgreSQL restarts": (self._restart_postgres, 1),
            "links cut": (self._cut_link, 5),
            "links stalled": (self._stall_link, 5),
            "cancels sent": (self._send_cancels, 12),
            "reloads": (self._reload, 3),
        }

    def inflict_for(self, seconds):
        """Deals faults from a shuffled deck, and goes on until each kind has struck."""
        deadline = time.monotonic() + seconds
        deck = []
        while time.monotonic() < deadline or (
            len(+self.counts) < len(self._kinds) and time.monotonic() < deadline + 30
        ):
            if not deck:
                deck = [name for name, (_, share) in self._kinds.items() for _ in range(share)]
                self._random.shuffle(deck)
            name = deck.pop()
            self.counts[name] += self._kinds[name][0]()
            time.sleep(self._random.uniform(0, 0.2))

    def _kill_backend(self):
        with WireClient(self._postgres.host, self._postgres.port) as direct:
            direct.log_in("postgres", self._postgres.user, "")
            victim = "SELECT pid FROM pg_stat_activity WHERE usename ~ '^branch' ORDER BY random()"
            kill = f"SELECT count(*) FROM ({victim} LIMIT 1) v WHERE pg_terminate_backend(pid)"
            return int(direct.value(kill))

    def _restart_postgres(self):
        self._postgres.restart()
        return 1

    def _some_links(self):
        links = self._network.backend_links()
        return self._random.sample(links, min(len(links), self._random.randint(1, 3)))

    def _cut_link(self):
        for link in (links := self._some_links()):
            link.cut()
        return len(links)

    def _stall_link(self):
        for link in (links := self._some_links()):
            link.stalled_until = time.monotonic() + self._random.uniform(0.05, 0.6)
        return len(links)

    def _send_cancels(self):
        clients = [teller.client for teller in self._tellers if teller.takes_cancels]
        clients = [client for client in clients if client and client.cancel_key]
        for client in clients:
            client.start_cancel().close()
        return len(clients)

    def _reload(self):
        def change(tree):
            pool = tree["pools"][DATABASE]
            pool["server_lifetime"] = self._random.randint(1_000, 20_000)
            pool["startup_parameters"] = {"work_mem": f"{self._random.randint(4, 5)}MB"}

        edit_config(self._pooler, change)
        self._operator.must("RELOAD")
        return 1
