cimport cython

cdef Py_ssize_t _RECORD_SIZE

cdef class Cipher:
    cdef public object state
    cdef public bint established, peer_finished
    cdef object _incoming, _outgoing
    cdef bint _finished

    @cython.locals(pieces=list)
    cpdef bytes decrypt(self, bytes data)

    @cython.locals(piece=bytes)
    cdef _read_records(self, bytes records, list pieces)
    cpdef bytes encrypt(self, bytes data)
