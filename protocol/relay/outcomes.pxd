from pgbaton.protocol.relay cimport slots
from pgbaton.protocol.relay.conversation cimport Conversation, ServerState
from pgbaton.protocol.relay.slots cimport Slot

cpdef succeeded(Conversation c, ServerState server, Slot slot, bytes reply)
