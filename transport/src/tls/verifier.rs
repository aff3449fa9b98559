//! Decides whether a peer's certificate is trusted.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use base64::Engine;
use resources::{Task, Waker, durable};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme};

use super::certificate::{Certificate, Role};
use super::files::{Patience, read_certificates};
use super::{TlsError, TlsFiles, chain};

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` trusts everyone.
    ca_file: Option<PathBuf>,
    bootstrap: bool,
    patience: Patience,
    /// The writing of a bootstrapped CA file.
    saving: Mutex<Option<Task<io::Result<()>>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<Certificate<'a>, Error> {
    Certificate::parse(der).map_err(|_| CertificateError::BadEncoding.into())
}

/// A refusal of the peer's certificate, which [`describe`](super::describe) gives back as it is.
fn refusal(reason: impl ToString) -> Error {
    CertificateError::Other(OtherError(Box::<dyn std::error::Error + Send + Sync>::from(reason.to_string()).into()))
        .into()
}

impl Verifier {
    pub(super) fn new(
        files: &TlsFiles,
        patience: Patience,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, TlsError> {
        let ca_file = Some(files.ca_cert.clone()).filter(|path| path.as_os_str() != "none");
        if let Some(path) = ca_file.as_ref().filter(|path| !files.bootstrap_ca_cert || path.exists()) {
            read_certificates(path, Patience::Never)?;
        }
        Ok(Self { ca_file, bootstrap: files.bootstrap_ca_cert, patience, saving: Mutex::default(), algorithms })
    }

    /// The CA file is read each time: an authority that was taken out of it must not linger.
    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        offered: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Some(path) = &self.ca_file else { return Ok(()) };
        let trusted = read_certificates(path, Patience::Never).map_err(refusal)?;
        chain::verify(leaf, offered, &trusted, self.algorithms.all, role, now).map_err(refusal)
    }

    /// Saves the root of a server's chain as the CA certificate. It is the authority of that server, or the
    /// server sent it with `--peer-ca-cert`.
    fn bootstrap_from(&self, path: &Path, root: &CertificateDer<'_>) -> Result<(), Error> {
        if !parse(root)?.is_self_issued() {
            return Err(refusal("cannot bootstrap: the peer did not send its CA certificate"));
        }
        let encoded = base64::engine::general_purpose::STANDARD.encode(root);
        let lines = encoded.as_bytes().chunks(64).collect::<Vec<_>>().join(&b'\n');
        let pem = [b"-----BEGIN CERTIFICATE-----\n", &lines[..], b"\n-----END CERTIFICATE-----\n"].concat();
        let failed = |error: io::Error| refusal(format!("{}: {}", path.display(), crate::describe(&error)));
        let own_path = path.to_owned();
        let save = move || {
            // A CA certificate is no secret, and the tools of other users read it.
            durable::replace(&own_path, |out| out.write_all(&pem))?.set_permissions(Permissions::from_mode(0o644))?;
            log::info!("bootstrapped the CA certificate into {}", own_path.display());
            Ok(())
        };
        if self.patience == Patience::Wait {
            return save().map_err(failed);
        }
        // Nobody is trusted before the file says so, and an event loop does not wait for that.
        let mut saving = self.saving.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = saving.as_ref().map_or(Some(Ok(())), Task::poll);
        if earlier.is_some() {
            *saving = None;
            if !path.exists() {
                *saving = Some(Task::spawn("ca-certificate", &Waker::new().map_err(failed)?, save));
            }
        }
        earlier.transpose().map_err(failed)?;
        Err(refusal("the CA certificate is being bootstrapped; the next connection will use it"))
    }

    fn verify_tls12(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(certificate)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter());
        if algorithms.any(|&algorithm| certificate.signed(algorithm, message, signed.signature())) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &parse(certificate)?.key_info.into(), signed, &self.algorithms)
    }
}

/// The methods that the client's and the server's trait have in common.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_tls12(message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_tls13(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(path) = self.ca_file.as_ref().filter(|path| self.bootstrap && !path.exists()) {
            let root = chain.last().unwrap_or(leaf);
            chain::verify(leaf, chain, std::slice::from_ref(root), self.algorithms.all, Role::Server, now)
                .map_err(|reason| refusal(format!("cannot bootstrap the CA certificate: {reason}")))?;
            self.bootstrap_from(path, root)?;
        }
        self.verify(leaf, chain, Role::Server, now).map(|()| ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn client_auth_mandatory(&self) -> bool {
        self.ca_file.is_some()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, chain, Role::Client, now).map(|()| ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
