//! An RFC 7047 database server and client.
