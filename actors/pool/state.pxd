from pgbaton.actors.actor cimport Actor
from pgbaton.actors.latency cimport Latency

cdef class Backend:
    cdef public object number, holder, successor
    cdef public int purpose, phase, jitter_permille
    cdef public long long since_us, epoch, opened_us, checked_us, replace_at_us, expires_at_us
    cdef public dict permits
    cdef public list batch_entries
    cdef public str reserve_of, awaited_cap
    cdef public bint last_call_made, overdue, after_anticipation, replaced, overflows, unfit
    cdef public long long leases, overload_round

cdef class Waiter:
    cdef public object session, ticket
    cdef public long long since_us, due_us, batch_key
    cdef public int phase
    cdef public Py_ssize_t spins_left
    cdef public bint anticipated

    cdef fill(self, session, ticket, long long since_us, long long batch_key)

cdef class PoolState(Actor):
    cdef public str address, connect_error
    cdef public object random_state, open_batch, limits, waiters
    cdef public long long epoch, reconnected_us, timer_us, wait_timeout_us, idle_check_us, needed_at_us
    cdef public long long offered_p95_us, p95_us, p99_us, measure_at_us, eviction_age_us
    cdef public bint paused, retired, round_robin, capped, has_connected, cut_off
    cdef public long long reported_wait_us, reported_at_us, handed_off_us, backlog_us, backlog_at_us
    cdef public dict backends, claims
    cdef public list opening, idle
    cdef public Py_ssize_t size, backends_made, leased, probing, closing, replaced, admitted, due
    cdef public Py_ssize_t batch_size, batches, batched, requeued
    cdef public int offered, pace
    cdef public long long overflow, queued_at_us, patience_us, max_leases, outdated_epoch
    cdef public str login_error
    cdef public Latency holds, waits
    cdef public long long creates, gate_waits, anticipation_served, anticipation_timeouts
    cdef public long long create_fallbacks, replenish_deferred, retry_at_us

    cpdef wake_at(self, long long at_us, list out)
