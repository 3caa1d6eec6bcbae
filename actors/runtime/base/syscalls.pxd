# inline only: the .py beside this file is the uncompiled equivalent.
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_SetFromErrno
from libc.errno cimport EAGAIN, EINTR, errno
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cdef extern from *:
    """
    #include <sys/epoll.h>
    #include <sys/socket.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    #define PGBATON_MAX_EVENTS 128
    static char pgbaton_buffer[256 * 1024];
    static struct epoll_event pgbaton_events[PGBATON_MAX_EVENTS];
    #define pgbaton_wait(fd, timeout) epoll_wait(fd, pgbaton_events, PGBATON_MAX_EVENTS, timeout)
    #define pgbaton_ready_fd(index) pgbaton_events[index].data.fd
    #define pgbaton_ready_events(index) pgbaton_events[index].events
    /* Not recv() and send(): their thread cancellation checks cost more than these calls need. */
    #define pgbaton_recv(fd) syscall(SYS_recvfrom, (long)(fd), pgbaton_buffer, sizeof pgbaton_buffer, 0L, 0L, 0L)
    #define pgbaton_send(fd, data, size) syscall(SYS_sendto, (long)(fd), data, size, (long)MSG_NOSIGNAL, 0L, 0L)
    """
    char *pgbaton_buffer
    int pgbaton_wait(int fd, int timeout_ms) nogil
    int pgbaton_ready_fd(int index)
    int pgbaton_ready_events(int index)
    Py_ssize_t pgbaton_recv(int fd)
    Py_ssize_t pgbaton_send(int fd, char *data, Py_ssize_t size)

cdef inline int wait(poller, int descriptor, int timeout_ms) noexcept:
    cdef int count
    if timeout_ms:
        with nogil:
            count = pgbaton_wait(descriptor, timeout_ms)
    else:
        count = pgbaton_wait(descriptor, 0)
    return max(count, 0)

cdef inline int ready_descriptor(int index) noexcept:
    return pgbaton_ready_fd(index)

cdef inline int ready_events(int index) noexcept:
    return pgbaton_ready_events(index)

cdef inline bytes read(int descriptor):
    cdef Py_ssize_t size = pgbaton_recv(descriptor)
    if size >= 0:
        return PyBytes_FromStringAndSize(pgbaton_buffer, size)
    if errno != EAGAIN and errno != EINTR:
        PyErr_SetFromErrno(OSError)
    return None

cdef inline Py_ssize_t write(int descriptor, bytes data, Py_ssize_t offset) except -1:
    cdef Py_ssize_t size = pgbaton_send(descriptor, PyBytes_AS_STRING(data) + offset,
                                        len(data) - offset)
    if size >= 0:
        return size
    if errno != EAGAIN and errno != EINTR:
        PyErr_SetFromErrno(OSError)
    return 0

cdef inline long long now_us() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1000000LL + now.tv_nsec // 1000
