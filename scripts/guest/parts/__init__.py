"""Each module here is one part of scripts/test-guest, and boots a machine of its own. It has:

HARDWARE  what to emulate
steps()   what to do, given the running machine
PACKAGES  optionally, Debian packages for its disk: a string on one line, which the script reads
STORY     optionally True, if each step builds on the one before, so that a failure ends the part
"""
