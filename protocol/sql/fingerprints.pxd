cimport cython

cdef Py_ssize_t TEXT_LIMIT
cdef bytearray _scratch

cdef bint _is_in_name(int byte) noexcept

@cython.locals(view=cython.p_const_uchar)
cdef Py_ssize_t _after(bytes data, Py_ssize_t position, Py_ssize_t end, int byte) except -1
cdef Py_ssize_t _after_comment(bytes data, Py_ssize_t position, Py_ssize_t end) except -1

@cython.locals(view=cython.p_const_uchar, fingerprint=cython.p_uchar,
               size=Py_ssize_t, stop=Py_ssize_t, byte=int, following=int)
cpdef bytes fingerprint_of_text(bytes data, Py_ssize_t position, Py_ssize_t end)
