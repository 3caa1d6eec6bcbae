cimport cython

@cython.locals(size=Py_ssize_t, index=Py_ssize_t)
cdef bint _spells(bytes sql, Py_ssize_t position, bytes word) except -1
cdef bint _is_ordinary_command(bytes sql, Py_ssize_t position) except -1
cdef bint _is_suspect(bytes sql, Py_ssize_t position, int letter) except -1

@cython.locals(size=Py_ssize_t, position=Py_ssize_t, byte=int, letter=int, after_semicolon=bint)
cpdef effects_of(bytes sql)
