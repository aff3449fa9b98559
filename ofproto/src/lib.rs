//! Flow tables, groups, translation to datapath actions and controller sessions.
