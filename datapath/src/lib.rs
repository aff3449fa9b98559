//! Ports, PMD threads, caches, actions, meters, connection tracking and tunnels.
