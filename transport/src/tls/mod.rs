//! TLS as Open vSwitch uses it: both ends show a certificate, the chain is verified and the host name is not.

mod certificate;
mod chain;
mod files;
mod names;
mod suites;
mod verifier;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

use certificate::Certificate;
use files::{Patience, read_certificates, read_key};
pub use suites::TlsPolicy;
use verifier::Verifier;

/// The PEM files of one identity.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsFiles {
    pub private_key: PathBuf,
    pub certificate: PathBuf,
    /// The authorities that peers must be signed by. `none` accepts any peer.
    pub ca_cert: PathBuf,
    /// If `ca_cert` does not exist, take it from the first server connected to.
    pub bootstrap_ca_cert: bool,
    /// Certificates to send after ours, so that a peer can bootstrap.
    pub peer_ca_cert: Option<PathBuf>,
    pub policy: TlsPolicy,
}

/// Why TLS cannot be set up.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum TlsError {
    #[error("{}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    #[error("{0}")]
    Policy(String),
    #[error("TLS: {0}")]
    Library(#[from] rustls::Error),
}

impl TlsError {
    fn file(path: &Path, reason: impl ToString) -> Self {
        Self::File { path: path.into(), reason: reason.to_string() }
    }
}

/// An identity that follows its files: each handshake looks whether they have changed, or can now be read. While they
/// are unusable, as halfway through a renewal, the last good ones serve. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Tls(Arc<Mutex<State>>);

/// Tells one version of a regular file from another: its inode, size and time of change.
type Stamp = Option<(u64, u64, i64, i64)>;

#[derive(Debug)]
struct State {
    files: TlsFiles,
    stamps: [Stamp; 4],
    configs: Option<Configs>,
    error: Option<TlsError>,
}

#[derive(Clone, Debug)]
struct Configs {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    certificate: CertificateDer<'static>,
}

impl Tls {
    /// Fails unless the files are usable now.
    pub fn load(files: &TlsFiles) -> Result<Self, TlsError> {
        let (stamps, configs) = (stamps(files), Some(Configs::read(files, Patience::Wait)?));
        Ok(Self::new(State { files: files.clone(), stamps, configs, error: None }))
    }

    /// Uses the files from the moment that they are usable.
    pub fn follow(files: &TlsFiles) -> Self {
        Self::new(State { files: files.clone(), stamps: [None; 4], configs: None, error: None })
    }

    fn new(state: State) -> Self {
        if state.files.ca_cert.as_os_str() == "none" {
            log::warn!("the CA certificate is \"none\", so SSL peers are not authenticated");
        }
        Self(Arc::new(Mutex::new(state)))
    }

    fn refreshed(&self) -> std::sync::MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps = stamps(&state.files);
        if stamps != state.stamps || state.error.is_some() || state.configs.is_none() {
            state.stamps = stamps;
            match Configs::read(&state.files, Patience::Never) {
                Ok(configs) => (state.configs, state.error) = (Some(configs), None),
                Err(error) => state.error = Some(error),
            }
        }
        state
    }

    /// What is wrong with the files as they are now.
    pub fn fault(&self) -> Option<String> {
        let state = self.refreshed();
        state.error.as_ref().map(TlsError::to_string).or_else(|| {
            let ours = Certificate::parse(&state.configs.as_ref()?.certificate).ok()?;
            let fault = ours.check_validity(UnixTime::now()).err()?;
            Some(format!("{}: {fault}", state.files.certificate.display()))
        })
    }

    fn configs(&self) -> io::Result<Configs> {
        let state = self.refreshed();
        let reason = || state.error.as_ref().map(TlsError::to_string).unwrap_or_default();
        state.configs.clone().ok_or_else(|| io::Error::other(reason()))
    }

    /// Fails if no handshake could start.
    pub(crate) fn check(&self) -> io::Result<()> {
        self.configs().map(drop)
    }

    pub(crate) fn client(&self, host: &str) -> io::Result<Connection> {
        // The name only fills in the server-name extension, which an address leaves out.
        let name = ServerName::try_from(host.to_owned()).unwrap_or_else(|_| std::net::Ipv4Addr::UNSPECIFIED.into());
        Ok(ClientConnection::new(self.configs()?.client, name).map_err(io::Error::other)?.into())
    }

    pub(crate) fn server(&self) -> io::Result<Connection> {
        Ok(ServerConnection::new(self.configs()?.server).map_err(io::Error::other)?.into())
    }
}

/// Why a connection failed.
pub(crate) fn describe(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(rustls::CertificateError::Other(reason)) => format!("TLS: {reason}"),
        other => format!("TLS: {other}"),
    }
}

fn stamps(files: &TlsFiles) -> [Stamp; 4] {
    [Some(&files.private_key), Some(&files.certificate), Some(&files.ca_cert), files.peer_ca_cert.as_ref()].map(
        |path| {
            let file = path?.metadata().ok().filter(std::fs::Metadata::is_file)?;
            Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
        },
    )
}

impl Configs {
    fn read(files: &TlsFiles, patience: Patience) -> Result<Self, TlsError> {
        // ring has no post-quantum key exchange, but it cross-builds for every target with only a C compiler.
        #[allow(deprecated)]
        let mut provider = rustls::crypto::ring::default_provider();
        let key = read_key(&files.private_key, patience, provider.key_provider)?;
        let mut chain = read_certificates(&files.certificate, patience)?;
        let certificate = chain[0].clone();
        let ours = Certificate::parse(&certificate).ok();
        if ours.zip(key.public_key()).is_some_and(|(ours, public)| ours.key_info != public.as_ref()) {
            return Err(TlsError::file(&files.certificate, "the certificate does not belong to the private key"));
        }
        if let Some(path) = &files.peer_ca_cert {
            chain.extend(read_certificates(path, patience)?);
        }
        let identity = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
        let verifier = Arc::new(Verifier::new(files, patience, provider.signature_verification_algorithms)?);

        provider.cipher_suites = files.policy.suites()?;
        let mut versions: Vec<_> = provider.cipher_suites.iter().map(|suite| suite.version()).collect();
        versions.dedup();
        let provider = Arc::new(provider);
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(identity.clone());
        // A resumed session would skip the check against the current CA file.
        client.resumption = rustls::client::Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity);
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client), server: Arc::new(server), certificate })
    }
}
