"""Why a connection ends, where a dialect has words of its own. Each value is the native text."""

from typing import Final

# Clients.
CLIENT_CLOSED: Final = "client closed the connection"
CLIENT_VANISHED: Final = "client went away without saying goodbye"
SHUTDOWN: Final = "terminating connection due to administrator command"
POOL_REMOVED: Final = "terminating connection because its pool was removed"
OUTDATED: Final = "terminating connection because its backend is outdated (server_fast_close)"

# Backends.
SERVER_CLOSED: Final = "server closed the connection unexpectedly"
STOPPING: Final = "the pooler is stopping"
RECONNECTING: Final = "the pool is reconnecting"
OBSOLETE: Final = "the pool changed while it was being readied"
RETIRED: Final = "its pool was removed"
SHRUNK: Final = "pool_size has shrunk"
LIFETIME_OVER: Final = "server_lifetime is over"
USED_UP: Final = "server_max_leases is reached"
IDLE_TOO_LONG: Final = "idle_timeout is over"
OVERFLOW_OVER: Final = "the overflow is no longer needed"
EVICTED: Final = "evicted for another pool"
YIELDED: Final = "yielded to a pool that has fewer"
