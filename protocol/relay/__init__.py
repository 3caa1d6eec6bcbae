"""Relays one client's requests to a borrowed backend, and the replies back.

Rules that every module here keeps:

- Each request sent has a slot in one ordered queue of owed replies. Requests of our own have
  hidden slots, whose replies the client never sees.
- Every reply a client sees comes from the server. To fail a request we make the server fail, so
  the transaction ends up in the state it would on a direct connection.
- Within a pipeline our records run ahead of the server and are undone if it skips the request. A
  request that depends on the outcome of an earlier pipeline waits for that outcome.
- No Sync is ever added: it would commit an implicit transaction.
- A transaction begins and ends only by the client's requests. If the server says otherwise, the
  client gets an error in place of the reply, and the backend is closed.
"""
