# inline only: lets compiled code read the fields of each transaction's messages without a lookup.
from cpython.object cimport PyObject

cdef extern from *:
    """
    #include <structmember.h>

    /* Asked at run time, because the order of a Struct's slots is msgspec's own business. */
    static Py_ssize_t pgbaton_offset(PyObject *message, PyObject *name) {
        Py_ssize_t offset = 0;
        PyObject *slot = PyObject_GetAttr((PyObject *)Py_TYPE(message), name);
        if (slot == NULL) PyErr_Clear();
        else if (Py_IS_TYPE(slot, &PyMemberDescr_Type) && ((PyMemberDescrObject *)slot)->d_member->type == T_OBJECT_EX)
            offset = ((PyMemberDescrObject *)slot)->d_member->offset;
        Py_XDECREF(slot);
        return offset;
    }
    #define pgbaton_slot(message, offset) (*(PyObject **)((char *)(message) + (offset)))
    #define pgbaton_field(message, name) ({ \\
        static Py_ssize_t offset; \\
        if (!offset) offset = pgbaton_offset(message, name); \\
        offset && pgbaton_slot(message, offset) \\
            ? Py_NewRef(pgbaton_slot(message, offset)) : PyObject_GetAttr(message, name); })
    """
    Py_ssize_t offset_of "pgbaton_offset"(object message, str name)
    PyObject *slot_at "pgbaton_slot"(object message, Py_ssize_t offset)
    object field "pgbaton_field"(object message, str name)

    ctypedef class pgbaton.actors.messages.Message [object PyObject, check_size ignore]:
        @property
        cdef inline to(self): return field(self, "to")

    ctypedef class pgbaton.actors.messages.BackendWanted [object PyObject, check_size ignore]:
        @property
        cdef inline batch_key(self): return field(self, "batch_key")
        @property
        cdef inline overload_round(self): return field(self, "overload_round")

    ctypedef class pgbaton.actors.messages.LeaseEnded [object PyObject, check_size ignore]:
        @property
        cdef inline reusable(self): return field(self, "reusable")

    ctypedef class pgbaton.actors.messages.Attach [object PyObject, check_size ignore]:
        @property
        cdef inline session(self): return field(self, "session")
        @property
        cdef inline backend(self): return field(self, "backend")
        @property
        cdef inline pool(self): return field(self, "pool")

    ctypedef class pgbaton.actors.messages.JoinBatch [object PyObject, check_size ignore]:
        @property
        cdef inline pool(self): return field(self, "pool")
        @property
        cdef inline session(self): return field(self, "session")
        @property
        cdef inline backend(self): return field(self, "backend")

    ctypedef class pgbaton.actors.messages.Checkout [object PyObject, check_size ignore]:
        @property
        cdef inline session(self): return field(self, "session")
        @property
        cdef inline ticket(self): return field(self, "ticket")
        @property
        cdef inline batch_key(self): return field(self, "batch_key")
        @property
        cdef inline overload_round(self): return field(self, "overload_round")

    ctypedef class pgbaton.actors.messages.Lease [object PyObject, check_size ignore]:
        @property
        cdef inline backend(self): return field(self, "backend")
        @property
        cdef inline ticket(self): return field(self, "ticket")
        @property
        cdef inline shared(self): return field(self, "shared")

    ctypedef class pgbaton.actors.messages.Checkin [object PyObject, check_size ignore]:
        @property
        cdef inline backend(self): return field(self, "backend")
        @property
        cdef inline reusable(self): return field(self, "reusable")
        @property
        cdef inline batch_session(self): return field(self, "batch_session")
