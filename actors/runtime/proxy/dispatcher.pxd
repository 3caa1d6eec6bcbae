cimport cython

from pgbaton.actors.actor cimport Actor
from pgbaton.actors.messages cimport Attach, JoinBatch
from pgbaton.actors.runtime.proxy.batching.batch cimport Batches
from pgbaton.actors.runtime.proxy.client cimport ClientConnection

cdef class EffectDispatcher(Actor):
    cdef dict clients
    cdef Batches batches
    cdef object others

    @cython.locals(client=ClientConnection, attach=Attach, join=JoinBatch)
    cpdef handle(self, message, long long now_us, list out)
