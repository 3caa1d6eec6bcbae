# inline only: the .py beside this file is the uncompiled equivalent.
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.errno cimport EAGAIN, EINTR

cdef extern from *:
    """
    #include <errno.h>
    #include <string.h>
    #include <sys/mman.h>
    #include <sys/socket.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    #if __has_include(<linux/io_uring.h>)
    #include <linux/io_uring.h>
    #endif

    #define URING_SLOTS 128
    #define URING_READ_SIZE (64 * 1024)

    typedef struct {
        int descriptor;
        char *queues;
        size_t queues_size;
        unsigned *sq_head, *sq_tail, *cq_head, *cq_tail, cq_mask;
        struct io_uring_sqe *entries;
        struct io_uring_cqe *completions;
        int results[URING_SLOTS];
        /* Padded, or every buffer would begin in the same cache set. */
        char buffers[URING_SLOTS][URING_READ_SIZE + 192];
    } uring;

    #define uring_of(capsule) ((uring *)PyCapsule_GetPointer(capsule, NULL))
    #define uring_result(capsule, slot) uring_of(capsule)->results[slot]
    #define uring_buffer(capsule, slot) uring_of(capsule)->buffers[slot]

    #if defined(IORING_SETUP_SUBMIT_ALL) && defined(SYS_io_uring_setup)

    #define URING_ENTRIES_SIZE (URING_SLOTS * sizeof(struct io_uring_sqe))

    static void uring_add(PyObject *capsule, int slot, int descriptor, char *data, size_t size) {
        uring *ring = uring_of(capsule);
        struct io_uring_sqe *entry = &ring->entries[(*ring->sq_tail + slot) % URING_SLOTS];
        memset(entry, 0, sizeof *entry);
        entry->opcode = data ? IORING_OP_SEND : IORING_OP_RECV;
        entry->fd = descriptor;
        entry->addr = (uintptr_t)(data ? data : ring->buffers[slot]);
        entry->len = !data ? URING_READ_SIZE : size < 1 << 30 ? size : 1 << 30;
        entry->msg_flags = MSG_DONTWAIT | (data ? MSG_NOSIGNAL : 0);
        entry->user_data = slot;
        ring->results[slot] = -EAGAIN;
    }

    /* Returns how many the kernel has taken and not finished. The rest are withdrawn. */
    static long uring_submit(uring *ring, long count) {
        unsigned first = *ring->sq_tail;
        __atomic_store_n(ring->sq_tail, first + count, __ATOMIC_RELEASE);
        syscall(SYS_io_uring_enter, (long)ring->descriptor, count, 0L, 0L, 0L, 0L);
        *ring->sq_tail = __atomic_load_n(ring->sq_head, __ATOMIC_ACQUIRE);
        return *ring->sq_tail - __atomic_load_n(ring->cq_tail, __ATOMIC_ACQUIRE);
    }

    static void uring_run(PyObject *capsule, long count) {
        uring *ring = uring_of(capsule);
        uring_submit(ring, count);
        for (unsigned next = *ring->cq_head; next != *ring->sq_tail; next++) {
            /* MSG_DONTWAIT has finished them all; were one left, it would still own its buffer. */
            while (next == __atomic_load_n(ring->cq_tail, __ATOMIC_ACQUIRE))
                syscall(SYS_io_uring_enter, (long)ring->descriptor, 0L, 1L,
                        (long)IORING_ENTER_GETEVENTS, 0L, 0L);
            struct io_uring_cqe *done = &ring->completions[next & ring->cq_mask];
            ring->results[done->user_data] = done->res;
            __atomic_store_n(ring->cq_head, next + 1, __ATOMIC_RELEASE);
        }
    }

    static void uring_free(PyObject *capsule) {
        uring *ring = uring_of(capsule);
        if (ring->entries != MAP_FAILED) munmap(ring->entries, URING_ENTRIES_SIZE);
        if (ring->queues != MAP_FAILED) munmap(ring->queues, ring->queues_size);
        if (ring->descriptor >= 0) close(ring->descriptor);
        munmap(ring, sizeof *ring);
    }

    /* This and the next return 0 or an errno. SUBMIT_ALL asks for Linux 5.18. */
    static int uring_map(uring *ring) {
        struct io_uring_params layout = {.flags = IORING_SETUP_SUBMIT_ALL};
        int access = PROT_READ | PROT_WRITE;
        ring->descriptor = syscall(SYS_io_uring_setup, (long)URING_SLOTS, &layout);
        if (ring->descriptor < 0) return errno;
        ring->queues_size = Py_MAX(
            layout.sq_off.array + URING_SLOTS * sizeof(unsigned),
            layout.cq_off.cqes + layout.cq_entries * sizeof(struct io_uring_cqe));
        ring->queues = mmap(
            NULL, ring->queues_size, access, MAP_SHARED, ring->descriptor, IORING_OFF_SQ_RING);
        if (ring->queues == MAP_FAILED) return errno;
        ring->entries = mmap(
            NULL, URING_ENTRIES_SIZE, access, MAP_SHARED, ring->descriptor, IORING_OFF_SQES);
        if (ring->entries == MAP_FAILED) return errno;
        ring->sq_head = (unsigned *)(ring->queues + layout.sq_off.head);
        ring->sq_tail = (unsigned *)(ring->queues + layout.sq_off.tail);
        ring->cq_head = (unsigned *)(ring->queues + layout.cq_off.head);
        ring->cq_tail = (unsigned *)(ring->queues + layout.cq_off.tail);
        ring->cq_mask = layout.cq_entries - 1;
        ring->completions = (struct io_uring_cqe *)(ring->queues + layout.cq_off.cqes);
        for (unsigned slot = 0; slot < URING_SLOTS; slot++)
            ((unsigned *)(ring->queues + layout.sq_off.array))[slot] = slot;
        return 0;
    }

    /* Some sandboxes make a ring, and then do not read through it, or not without waiting. */
    static int uring_try(PyObject *capsule) {
        uring *ring = uring_of(capsule);
        int pair[2];
        if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair)) return errno;
        uring_add(capsule, 0, pair[0], NULL, 0);
        int works = !uring_submit(ring, 1) && *ring->cq_tail && ring->completions[0].res == -EAGAIN;
        *ring->cq_head = *ring->cq_tail;
        close(pair[0]);
        close(pair[1]);
        return works ? 0 : EOPNOTSUPP;
    }

    static PyObject *uring_create(void) {
        uring *ring = mmap(
            NULL, sizeof *ring, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (ring == MAP_FAILED) return PyErr_SetFromErrno(PyExc_OSError);
        madvise(ring, sizeof *ring, MADV_NOHUGEPAGE);  /* Most of each buffer is never touched. */
        ring->descriptor = -1;
        ring->queues = MAP_FAILED;
        ring->entries = MAP_FAILED;
        PyObject *capsule = PyCapsule_New(ring, NULL, uring_free);
        if (!capsule) return NULL;
        int error = uring_map(ring);
        if (!error && !(error = uring_try(capsule))) return capsule;
        Py_DECREF(capsule);
        errno = error;
        return PyErr_SetFromErrno(PyExc_OSError);
    }

    #else

    #define uring_create() PyErr_Format(PyExc_OSError, "built with Linux headers before 5.18")
    #define uring_add(capsule, slot, descriptor, data, size)
    #define uring_run(capsule, count)

    #endif

    #define uring_raise(number) (errno = (number), PyErr_SetFromErrno(PyExc_OSError))
    """
    int URING_SLOTS
    object uring_create()
    void uring_add(object ring, int slot, int descriptor, char *data, size_t size)
    void uring_run(object ring, long count)
    int uring_result(object ring, int slot)
    char *uring_buffer(object ring, int slot)
    object uring_raise(int number)

cdef inline object create():
    return uring_create()

cdef inline int slots() noexcept:
    return URING_SLOTS

cdef inline void add_read(ring, int slot, int descriptor) noexcept:
    uring_add(ring, slot, descriptor, NULL, 0)

cdef inline void add_write(ring, int slot, int descriptor, bytes data, Py_ssize_t offset) noexcept:
    uring_add(ring, slot, descriptor, PyBytes_AS_STRING(data) + offset, len(data) - offset)

cdef inline void run(ring, int count) noexcept:
    uring_run(ring, count)

cdef inline bytes was_read(ring, int slot):
    cdef int size = uring_result(ring, slot)
    if size >= 0:
        return PyBytes_FromStringAndSize(uring_buffer(ring, slot), size)
    if size != -EAGAIN and size != -EINTR:
        uring_raise(-size)
    return None

cdef inline int was_written(ring, int slot) noexcept:
    return max(uring_result(ring, slot), 0)
