from pgbaton.actors.runtime.io.reactor cimport Channel
from pgbaton.actors.runtime.tls.cipher cimport Cipher

cdef class TlsChannel(Channel):
    cdef public Cipher cipher

    cpdef write(self, bytes data)
    cdef _queue(self, bytes records)
    cpdef bytes decode(self, bytes data)
