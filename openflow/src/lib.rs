//! OpenFlow 1.0-1.5 and Nicira messages, on the wire and as text.
