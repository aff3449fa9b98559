//! Where the built-in database is served: `db.sock`, the `--remote` options and the Manager table.

use std::time::Instant;

use ovsdb_lite::{Database, Remote};
use transport::{Endpoint, OVSDB_PORT};

use crate::config::{self, ManagerSettings};
use crate::process::options::Options;

/// The `--remote` that OVS's scripts give ovsdb-server. The built-in server always honours the Manager table.
pub(crate) const MANAGER_TABLE_REMOTE: &str = "db:Open_vSwitch,Open_vSwitch,manager_options";

pub(crate) struct Managers {
    db_sock: Endpoint,
    /// From `--remote` and `ovsdb-server/add-remote`.
    pub extra: Vec<String>,
    pub rows: Vec<ManagerSettings>,
}

impl Managers {
    pub(crate) fn new(options: &Options) -> Self {
        let db_sock = Endpoint::passive_unix(options.run_dir.join("db.sock"));
        Self { db_sock, extra: options.remotes.clone(), rows: Vec::new() }
    }

    /// The remotes that are served whatever the Manager table says.
    pub(crate) fn fixed(&self) -> Vec<String> {
        let is_db_sock = |target: &str| Endpoint::parse(target, OVSDB_PORT).as_ref() == Ok(&self.db_sock);
        let extra = self.extra.iter().filter(|target| *target != MANAGER_TABLE_REMOTE && !is_db_sock(target));
        [self.db_sock.to_string()].into_iter().chain(extra.cloned()).collect()
    }

    /// Follows the Manager table.
    pub(super) fn configure(&mut self, database: &mut Database, now: Instant) {
        let root = config::root(database).into_iter();
        let rows = root.flat_map(|root| config::referenced(database, root, "manager_options", "Manager"));
        self.rows = rows.map(ManagerSettings::read).collect();
        self.serve(database, now);
    }

    pub(crate) fn serve(&self, database: &mut Database, now: Instant) {
        let fixed = self.fixed().into_iter().map(|target| Remote { target, ..Remote::default() });
        let remotes: Vec<Remote> = fixed.chain(self.rows.iter().map(|manager| manager.remote.clone())).collect();
        database.set_remotes(&remotes, now);
    }
}
