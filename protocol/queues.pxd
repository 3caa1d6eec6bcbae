# inline only: the .py beside this file is the uncompiled equivalent.
from cpython.sequence cimport PySequence_GetItem

cdef extern from *:
    """
    typedef struct { PyTypeObject *type; PyCFunction function; } pgbaton_method;

    /* Looking a method up costs five times as much as running it, so its function is kept. */
    static PyObject *pgbaton_call(pgbaton_method *kept, const char *name, PyObject *self, PyObject *item) {
        PyObject *method;
        if (Py_TYPE(self) == kept->type) return kept->function(self, item);
        method = PyObject_GetAttrString(self, name);
        if (method == NULL) return NULL;
        if (PyCFunction_Check(method) && PyCFunction_GET_FLAGS(method) == (item ? METH_O : METH_NOARGS)) {
            kept->type = (PyTypeObject *)Py_NewRef(Py_TYPE(self));
            kept->function = PyCFunction_GET_FUNCTION(method);
        }
        Py_SETREF(method, item ? PyObject_CallOneArg(method, item) : PyObject_CallNoArgs(method));
        return method;
    }
    static pgbaton_method pgbaton_append, pgbaton_popleft;
    #define pgbaton_push(queue, item) pgbaton_call(&pgbaton_append, "append", queue, item)
    #define pgbaton_pop(queue) pgbaton_call(&pgbaton_popleft, "popleft", queue, NULL)

    static void pgbaton_empty(PyObject *items) {
        Py_ssize_t size;
        while ((size = PyList_GET_SIZE(items)) > 0) {
            PyObject *last = PyList_GET_ITEM(items, size - 1);
            Py_SET_SIZE(items, size - 1);
            Py_DECREF(last);
        }
    }

    static void pgbaton_remove(PyObject *items, Py_ssize_t index) {
        PyObject **at = ((PyListObject *)items)->ob_item + index, *removed = *at;
        Py_SET_SIZE(items, PyList_GET_SIZE(items) - 1);
        memmove(at, at + 1, (PyList_GET_SIZE(items) - index) * sizeof *at);
        Py_DECREF(removed);
    }
    """
    object pgbaton_push(object queue, object item)
    object pgbaton_pop(object queue)
    void pgbaton_empty(list items)
    void pgbaton_remove(list items, Py_ssize_t index)

cdef inline push(queue, item):
    pgbaton_push(queue, item)

cdef inline pop(queue):
    return pgbaton_pop(queue)

cdef inline first(queue):
    return PySequence_GetItem(queue, 0)

cdef inline forget(list items, Py_ssize_t count):
    if count == len(items) and count <= 1024:
        pgbaton_empty(items)
    else:
        del items[:count]

cdef inline remove_at(list items, Py_ssize_t index):
    if 0 <= index < len(items):
        pgbaton_remove(items, index)
    else:
        del items[index]
