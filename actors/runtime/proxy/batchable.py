"""Which of a pool's statement fingerprints have lately been quick and small enough to batch."""

from pgbaton.actors.messages import BackendWanted
from pgbaton.protocol.relay import batching
from pgbaton.protocol.relay.conversation import Conversation
from pgbaton.protocol.sql.self_contained import is_self_contained

QUICK_RUNS = 8  # In a row, to get on the list.
SMALL_REPLY = 16 * 1024
_RECENT_US = 10_000_000
_LONGEST_BAN_US = 60_000_000
_SUSPECT_US = 10_000_000
_STEADY_REQUESTS = 8
_FINGERPRINTS_KEPT = 1024
_TEXT_KEPT = 1 << 20


class Fingerprint:
    def __init__(self, text: bytes) -> None:
        self.text = text
        self.quick_runs = 0
        self.ran_us = 0
        self.usual_us = 0  # A running average.
        self.banned_until_us = 0
        self.judged = False
        self.self_contained = False

    def disqualify(self) -> None:
        self.judged, self.self_contained = True, False

    def suspect(self, now_us: int) -> None:
        """A change came with its reply, but may be from a promotion or a reload of the config."""
        self.ban(_SUSPECT_US, now_us)

    def ban(self, for_us: int, now_us: int) -> None:
        self.quick_runs = 0
        self.banned_until_us = max(self.banned_until_us, now_us + min(for_us, _LONGEST_BAN_US))


class BatchableStatements:
    def __init__(self) -> None:
        self.enabled = False
        self.mode = "off"
        self.timeout_us = 0
        self.quick_us = 0
        self.fingerprints: dict[bytes, Fingerprint] = {}  # Oldest first.
        self.text_size = 0
        self.batch_key = 0  # The latest, and its settings.
        self.settings: object = None
        self.batch_key_us = 0  # How long its statements usually take, in all.
        self.alike = 0  # Requests in a row with those settings.
        self.overload_round = 0  # Of the latest request.
        self.interruptions = 0

    def configure(self, mode: str, timeout_us: int) -> None:
        if mode != self.mode:
            self.fingerprints, self.text_size = {}, 0
        self.enabled, self.mode = mode != "off", mode
        self.timeout_us = timeout_us
        self.quick_us = timeout_us // 4

    def find(self, conversation: Conversation, request: bytes) -> Fingerprint | None:
        text = batching.fingerprint_of_request(conversation, request)
        if text is None:
            return None
        fingerprint = self.fingerprints.get(text)
        if fingerprint is None:
            fingerprint = self.fingerprints[text] = Fingerprint(text)
            self.text_size += len(text)
            while len(self.fingerprints) > _FINGERPRINTS_KEPT or self.text_size > _TEXT_KEPT:
                self.text_size -= len(self.fingerprints.pop(next(iter(self.fingerprints))).text)
        return fingerprint

    def is_listed(self, fingerprint: Fingerprint, now_us: int) -> bool:
        if (
            not self.enabled
            or fingerprint.quick_runs < QUICK_RUNS
            or now_us - fingerprint.ran_us > _RECENT_US
        ):
            return False
        if not fingerprint.judged:  # Only now, because most texts that vary never come again.
            fingerprint.judged = True
            fingerprint.self_contained = is_self_contained(fingerprint.text, self.mode == "all")
        return fingerprint.self_contained

    def wanted(
        self,
        session: int,
        conversation: Conversation,
        fingerprint: Fingerprint,
        overload_round: int,
    ) -> BackendWanted:
        """Consecutive requests with equal settings share a key while they fit in the timeout."""
        self.batch_key_us += fingerprint.usual_us
        self.alike = self.alike + 1 if conversation.settings is self.settings else 0
        if not self.alike or 2 * self.batch_key_us > self.timeout_us:
            self.settings = conversation.settings
            self.batch_key += 1
            self.batch_key_us = fingerprint.usual_us
            self.overload_round = 0
        # The first of a round may have no followers. Among mixed clients, an idle backend is
        # unlikely to have the right settings, and the whole batch would be turned back.
        follows, self.overload_round = (
            overload_round == self.overload_round and self.alike >= _STEADY_REQUESTS,
            overload_round,
        )
        return BackendWanted(session, self.batch_key, overload_round if follows else 0)

    def ran(self, fingerprint: Fingerprint, took_us: int, reply_size: int, now_us: int) -> None:
        # On a busy server any one run may wait for a CPU, so the average has the tighter limit.
        if fingerprint.quick_runs:
            fingerprint.usual_us += (took_us - fingerprint.usual_us) // QUICK_RUNS
        else:
            fingerprint.usual_us = took_us
        if (
            took_us > self.timeout_us
            or fingerprint.usual_us > self.quick_us
            or reply_size > SMALL_REPLY
        ):
            fingerprint.ban(took_us, now_us)
        elif now_us >= fingerprint.banned_until_us:
            is_recent = now_us - fingerprint.ran_us <= _RECENT_US
            fingerprint.quick_runs = min(fingerprint.quick_runs + 1, QUICK_RUNS) if is_recent else 1
        fingerprint.ran_us = now_us

    def count_listed(self, now_us: int) -> int:
        return sum(
            [self.is_listed(fingerprint, now_us) for fingerprint in self.fingerprints.values()]
        )
