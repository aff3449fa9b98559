//! The switch's TLS identity, from the SSL row or else from the command line.

use std::path::PathBuf;

use ovsdb_lite::Row;
use problems::{Problems, problem};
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
        policy: options.policy.clone(),
    })
}

/// The identity in use, which follows its files by itself, and what is wrong with it.
#[derive(Default)]
pub(crate) struct TlsLoader {
    current: Option<(TlsFiles, Tls)>,
    problems: Problems,
}

impl TlsLoader {
    /// The identity to use from now on, or `None` if the same files are named.
    pub(crate) fn reload(&mut self, files: Option<TlsFiles>) -> Option<Option<Tls>> {
        let has_changed = files.as_ref() != self.current.as_ref().map(|(files, _)| files);
        if has_changed {
            self.current = files.map(|files| (files.clone(), Tls::follow(&files)));
        }
        self.check();
        has_changed.then(|| self.current.as_ref().map(|(_, tls)| tls.clone()))
    }

    pub(crate) fn check(&mut self) {
        let fault = self.current.as_ref().and_then(|(_, tls)| tls.fault());
        let remedy = "put the file right; the next connection reads it again";
        let fault = fault.map(|fault| problem!("tls", "SSL is unusable: {fault}").remedy(remedy).error());
        let open = self.current.as_ref().filter(|(files, _)| files.ca_cert.as_os_str() == "none");
        let open = open.map(|_| problem!("tls", "the CA certificate is \"none\", so SSL peers are not authenticated"));
        self.problems.set(fault.into_iter().chain(open));
    }
}
