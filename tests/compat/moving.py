from tests.support.waiting import wait_until


def change_backend(value_of):
    """Returns once the session that `value_of(sql)` queries is on another backend."""
    first = value_of("SELECT pg_backend_pid()")
    wait_until(lambda: value_of("SELECT pg_backend_pid()") != first, "another backend")
