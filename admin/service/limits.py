"""Process limits that bound how many connections can be open."""

import contextlib
import resource

# Linux's default ceiling, for systems that report no hard limit.
_MOST_DESCRIPTORS = 1 << 20


def raise_descriptor_limit() -> int:
    """Lifts the soft limit on open files as far as allowed, and returns it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _MOST_DESCRIPTORS
    wanted = max(soft, _MOST_DESCRIPTORS) if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
