# inline only: the .py beside this file is the uncompiled equivalent.
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memchr, memcpy

cdef inline bytes piece(bytes data, Py_ssize_t start, Py_ssize_t end):
    end = min(end, len(data))
    if start < 0 or start >= end:
        return b""
    if end - start == len(data):
        return data
    return PyBytes_FromStringAndSize(PyBytes_AS_STRING(data) + start, end - start)

cdef inline int int32_at(bytes data, Py_ssize_t start) except? -1:
    if start < 0 or start + 4 > len(data):
        raise IndexError("no whole number")
    cdef unsigned char *at = <unsigned char *>PyBytes_AS_STRING(data) + start
    return <int>(<unsigned int>at[0] << 24 | at[1] << 16 | at[2] << 8 | at[3])

cdef inline Py_ssize_t find_byte(bytes data, int byte, Py_ssize_t start, Py_ssize_t end) except -2:
    end = min(end, len(data))
    if start < 0 or start >= end:
        return -1
    cdef char *text = PyBytes_AS_STRING(data)
    cdef char *found = <char *>memchr(text + start, byte, end - start)
    return -1 if found == NULL else found - text

cdef inline Py_ssize_t find_nul(bytes data, Py_ssize_t start, Py_ssize_t end) except -2:
    return find_byte(data, 0, start, end)

cdef inline bytes renamed(bytes data, Py_ssize_t start, Py_ssize_t end, Py_ssize_t name_start,
                          Py_ssize_t name_end, bytes name):
    if not (0 <= start and start + 5 <= name_start <= name_end <= end <= len(data)):
        raise IndexError("the name lies outside its message")
    cdef Py_ssize_t growth = len(name) - (name_end - name_start)
    cdef bytes result = PyBytes_FromStringAndSize(NULL, end - start + growth)
    cdef unsigned char *old = <unsigned char *>PyBytes_AS_STRING(data)
    cdef unsigned char *new = <unsigned char *>PyBytes_AS_STRING(result)
    memcpy(new, old + start, name_start - start)
    memcpy(new + name_start - start, PyBytes_AS_STRING(name), len(name))
    memcpy(new + name_start - start + len(name), old + name_end, end - name_end)
    cdef unsigned int length = int32_at(data, start + 1) + growth
    new[1], new[2], new[3], new[4] = length >> 24, length >> 16 & 255, length >> 8 & 255, length & 255
    return result
