//! A harness for tests that run the programs in network namespaces.
