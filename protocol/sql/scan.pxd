cimport cython

cdef bytes _FIRST_BYTES, _SECOND_BYTES

@cython.locals(size=Py_ssize_t, index=Py_ssize_t)
cdef bint _spells(bytes sql, Py_ssize_t position, Py_ssize_t end, bytes word) except -1
cdef bint _is_ordinary_command(bytes sql, Py_ssize_t position, Py_ssize_t end) except -1
cdef bint _is_suspect(bytes sql, Py_ssize_t position, Py_ssize_t end, int letter) except -1

@cython.locals(view=cython.p_const_uchar, firsts=cython.p_const_uchar,
               seconds=cython.p_const_uchar, position=Py_ssize_t)
cpdef effects_between(bytes data, Py_ssize_t start, Py_ssize_t end)
