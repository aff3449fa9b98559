//! Stream endpoints, reconnection and JSON-RPC framing.
