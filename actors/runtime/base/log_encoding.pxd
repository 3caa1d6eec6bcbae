# inline only: the .py beside this file is the uncompiled equivalent.
from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from cpython.object cimport PyObject

from pgbaton.actors.messages cimport offset_of

cdef extern from *:
    """
    #define PGBATON_FIELDS 6
    #define PGBATON_ENTRY_ROOM 2048  /* A tag and PGBATON_FIELDS strings of 255 bytes fit. */
    typedef struct {
        PyTypeObject *type;
        int count, head_size;  /* A count of -1: not for us. */
        Py_ssize_t offsets[PGBATON_FIELDS];
        char head[40];
    } pgbaton_layout;
    static pgbaton_layout pgbaton_layouts[256];

    static pgbaton_layout *pgbaton_layout_of(PyObject *message) {
        size_t place = (size_t)Py_TYPE(message) * 0x9E3779B1u >> 20 & 255;
        for (int tries = 0; tries < 256; tries++, place = (place + 1) & 255)
            if (pgbaton_layouts[place].type == Py_TYPE(message) || !pgbaton_layouts[place].type)
                return pgbaton_layouts + place;
        return NULL;
    }

    static inline char *pgbaton_number(char *at, long long number) {
        int size = number < 0 || number >> 32 ? 8 : number >> 16 ? 4 : number >> 7 ? 2 : 0;
        *at++ = size == 8 ? 0xd3 : size == 4 ? 0xce : size == 2 ? 0xcd : number;
        while (size--) *at++ = number >> 8 * size;
        return at;
    }

    /* NULL if a field is not a plain value. */
    static char *pgbaton_message(char *at, PyObject *message, pgbaton_layout *layout) {
        memcpy(at, layout->head, sizeof layout->head);
        at += layout->head_size;
        for (int index = 0; index < layout->count; index++) {
            PyObject *value = *(PyObject **)((char *)message + layout->offsets[index]);
            if (value == NULL) return NULL;
            if (PyLong_CheckExact(value)) {
                int overflow;
                at = pgbaton_number(at, PyLong_AsLongLongAndOverflow(value, &overflow));
                if (overflow) return NULL;
            } else if (PyBool_Check(value)) {
                *at++ = value == Py_True ? 0xc3 : 0xc2;
            } else if (PyUnicode_CheckExact(value)) {
                Py_ssize_t size;
                const char *text = PyUnicode_AsUTF8AndSize(value, &size);
                if (text == NULL) PyErr_Clear();
                if (text == NULL || size > 255) return NULL;
                if (size >= 32) *at++ = 0xd9;
                *at++ = size >= 32 ? size : 0xa0 | size;
                memcpy(at, text, size);
                at += size;
            } else return NULL;
        }
        return at;
    }
    """
    enum: PGBATON_FIELDS, PGBATON_ENTRY_ROOM
    ctypedef struct PyTypeObject
    ctypedef struct pgbaton_layout:
        PyTypeObject *type
        int count, head_size
        Py_ssize_t offsets[6]
        char head[40]
    pgbaton_layout *pgbaton_layout_of(object message)
    char *pgbaton_number(char *at, long long number)
    char *pgbaton_message(char *at, object message, pgbaton_layout *layout)
    PyObject *Py_NewRef(object)

cdef inline char *_room(bytearray buffer, Py_ssize_t size) except NULL:
    if len(buffer) < size + PGBATON_ENTRY_ROOM:
        PyByteArray_Resize(buffer, size + 8 * PGBATON_ENTRY_ROOM)
    return PyByteArray_AS_STRING(buffer)

cdef inline Py_ssize_t put_number(bytearray buffer, Py_ssize_t size, long long number) except -1:
    cdef char *start = _room(buffer, size)
    return pgbaton_number(start + size, number) - start

cdef inline _learn(pgbaton_layout *layout, message):
    cdef tuple names = message.__struct_fields__
    cdef bytes tag = message.__struct_config__.tag.encode()
    cdef Py_ssize_t index
    layout.type = <PyTypeObject *>Py_NewRef(type(message))
    layout.count = -1
    if len(names) > PGBATON_FIELDS or len(tag) >= 32:
        return
    for index in range(len(names)):
        layout.offsets[index] = offset_of(message, names[index])
        if not layout.offsets[index]:
            return
    layout.head[0], layout.head[1] = 0x91 + len(names), 0xa0 + len(tag)
    for index in range(len(tag)):
        layout.head[index + 2] = tag[index]
    layout.head_size, layout.count = len(tag) + 2, len(names)

cdef inline Py_ssize_t put_message(bytearray buffer, Py_ssize_t size, message, encode_into) except -1:
    cdef pgbaton_layout *layout = pgbaton_layout_of(message)
    cdef char *start
    cdef char *end
    if layout != NULL and layout.type == NULL:
        _learn(layout, message)
    if layout != NULL and layout.count >= 0:
        start = _room(buffer, size)
        end = pgbaton_message(start + size, message, layout)
        if end != NULL:
            return end - start
    encode_into(message, buffer, size)
    return len(buffer)
