"""Tests on emulated machines. scripts/test-guest and scripts/test-arm prepare a machine and run this."""
