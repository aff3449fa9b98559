//! The switch's TLS identity, from the SSL row or else from the command line.

use std::path::PathBuf;
use std::time::SystemTime;

use ovsdb_lite::Row;
use transport::{Tls, TlsFiles};

use crate::process::options::TlsOptions;

/// The files to use, if a whole set is named.
pub(crate) fn files(row: Option<&Row>, options: &TlsOptions) -> Option<TlsFiles> {
    let choose =
        |column: &str, option: &Option<PathBuf>| row.map(|row| row.string(column).into()).or_else(|| option.clone());
    Some(TlsFiles {
        private_key: choose("private_key", &options.private_key)?,
        certificate: choose("certificate", &options.certificate)?,
        ca_cert: choose("ca_cert", &options.ca_cert)?,
        bootstrap_ca_cert: row.map_or(options.bootstrap, |row| row.boolean("bootstrap_ca_cert")),
        peer_ca_cert: options.peer_ca_cert.clone(),
        protocols: options.protocols.clone(),
    })
}

/// Remembers what was loaded last, so that files are read again only when they or their names change.
#[derive(Default)]
pub(crate) struct TlsLoader(Option<(TlsFiles, [Option<SystemTime>; 3])>);

impl TlsLoader {
    /// The identity to use from now on, or `None` if it has not changed.
    pub(crate) fn reload(&mut self, files: Option<TlsFiles>) -> Option<Option<Tls>> {
        let stamped = files.map(|files| {
            let paths = [&files.private_key, &files.certificate, &files.ca_cert];
            let modified = paths.map(|path| path.metadata().and_then(|metadata| metadata.modified()).ok());
            (files, modified)
        });
        if stamped == self.0 {
            return None;
        }
        self.0 = stamped;
        let loaded = self.0.as_ref().map(|(files, _)| Tls::load(files));
        Some(loaded.and_then(|loaded| loaded.inspect_err(|error| log::error!("SSL is unusable: {error}")).ok()))
    }
}
