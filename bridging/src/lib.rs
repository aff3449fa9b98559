//! Layer 2 tables and protocols as state machines without I/O.
