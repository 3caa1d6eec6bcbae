cimport cython

from pgbaton.actors.messages cimport Checkin, Checkout
from pgbaton.actors.pool.state cimport Backend, PoolState, Waiter
from pgbaton.protocol cimport queues

cdef int FLOWING, IDLE, LEASED, NOTHING_IDLE, STUCK, YOUNG_IDLE
cdef object Lease, Tick

cdef class Pool(PoolState):
    cpdef handle(self, message, long long now_us, list out)

    @cython.locals(backend=Backend, waiter=Waiter)
    cdef _checkout(self, Checkout message, long long now_us, list out)

    @cython.locals(backend=Backend, entry=Waiter)
    cdef bint _join_while_overloaded(self, Checkout message, long long now_us, list out) except -1

    @cython.locals(first=Waiter)
    cdef bint _has_room(self, Backend backend, Checkout message) except -1

    @cython.locals(backend=Backend)
    cdef _checkin(self, Checkin message, long long now_us, list out)
    cdef _pass_on(self, Backend backend, long long now_us, list out)

    @cython.locals(batch_entries=list, index=Py_ssize_t, entry=Waiter)
    cdef bint _others_remain(self, Backend backend, Checkin message) except -1

    @cython.locals(waiter=Waiter)
    cdef Waiter _next_waiter(self)

    @cython.locals(waiter=Waiter)
    cdef long long _next_batch_key(self) except -1

    cdef _begin_batch(self, Backend backend, Waiter first)
    cdef _add_entry(self, Backend backend, Waiter entry, long long now_us, list out)

    @cython.locals(waiter=Waiter)
    cdef _hand_off(self, Backend backend, long long now_us, list out)
    cdef _lend(self, Backend backend, session, ticket, long long asked_us, long long now_us,
               list out)

    @cython.locals(backend=Backend, index=Py_ssize_t)
    cdef Backend _take_idle(self, long long now_us, list out)

    @cython.locals(waiter=Waiter)
    cdef _withdraw(self, session)
