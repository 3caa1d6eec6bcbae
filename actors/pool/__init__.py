"""The user pool actor: the backends of one (database, user), and the queue of its clients.

Always true between messages:

- No backend is idle while a client waits, unless the pool is paused.
- Backends go to waiters oldest first, whoever caused them to be opened.
- Each permit belongs to one backend, and is dropped by `state.forget` alone.
"""
