//! Decides whether a peer's certificate is trusted.

use std::io::Write;
use std::path::{Path, PathBuf};

use base64::Engine;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::Certificate;
use super::{TlsError, TlsFiles, read_certificates};

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` trusts everyone.
    ca_file: Option<PathBuf>,
    bootstrap: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<Certificate<'a>, Error> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding.into())
}

impl Verifier {
    pub(super) fn new(files: &TlsFiles, algorithms: WebPkiSupportedAlgorithms) -> Result<Self, TlsError> {
        let ca_file = Some(files.ca_cert.clone()).filter(|path| path.as_os_str() != "none");
        match &ca_file {
            None => log::warn!("the CA certificate is \"none\", so SSL peers are not authenticated"),
            Some(path) if files.bootstrap_ca_cert && !path.exists() => {}
            Some(path) => drop(read_certificates(path)?),
        }
        Ok(Self { ca_file, bootstrap: files.bootstrap_ca_cert, algorithms })
    }

    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Some(path) = &self.ca_file else { return Ok(()) };
        let authorities = read_certificates(path).map_err(|error| Error::General(error.to_string()))?;
        self.verify_against(&authorities, leaf, chain, usage, now)
    }

    fn verify_against(
        &self,
        authorities: &[CertificateDer<'_>],
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<(), Error> {
        let outline = parse(leaf)?;
        if !outline.is_valid_at(now) {
            return Err(Error::General(
                "the peer's certificate has expired or is not yet valid; check the clock".into(),
            ));
        }
        // A self-signed certificate may be trusted directly, and one of version 1 has no extensions to check.
        let issued =
            |authority| parse(authority).is_ok_and(|issuer| outline.is_issued_by(&issuer, self.algorithms.all));
        if authorities.contains(leaf) || outline.is_version_1 && authorities.iter().any(issued) {
            return Ok(());
        }
        let anchors: Vec<_> = authorities.iter().filter_map(|der| webpki::anchor_from_trusted_cert(der).ok()).collect();
        let verified = EndEntityCert::try_from(leaf).and_then(|leaf| {
            leaf.verify_for_usage(self.algorithms.all, &anchors, chain, now, usage, None, None).map(drop)
        });
        verified.map_err(|error| match error {
            webpki::Error::UnknownIssuer | webpki::Error::UnsupportedCertVersion => {
                CertificateError::UnknownIssuer.into()
            }
            other => Error::General(format!("the peer's certificate is invalid: {other}")),
        })
    }

    /// Saves the root of a server's chain as the CA certificate. It is the authority of that server, or the
    /// server sent it with `--peer-ca-cert`.
    fn bootstrap_from(&self, path: &Path, root: &CertificateDer<'_>) -> Result<(), Error> {
        let outline = parse(root)?;
        if !outline.is_issued_by(&outline, self.algorithms.all) {
            return Err(Error::General("cannot bootstrap: the peer did not send its CA certificate".into()));
        }
        let encoded = base64::engine::general_purpose::STANDARD.encode(root);
        let lines = encoded.as_bytes().chunks(64).collect::<Vec<_>>().join(&b'\n');
        let pem = [b"-----BEGIN CERTIFICATE-----\n", &lines[..], b"\n-----END CERTIFICATE-----\n"].concat();
        let temporary = path.with_extension("bootstrap");
        std::fs::File::create(&temporary)
            .and_then(|mut file| file.write_all(&pem).and_then(|()| file.sync_all()))
            .and_then(|()| std::fs::rename(&temporary, path))
            .map_err(|error| Error::General(format!("{}: {}", path.display(), crate::describe(&error))))?;
        log::info!("bootstrapped the CA certificate into {}", path.display());
        Ok(())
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
            self.verify_against(std::slice::from_ref(root), leaf, chain, KeyUsage::server_auth(), now)
                .map_err(|error| Error::General(format!("cannot bootstrap the CA certificate: {error}")))?;
            self.bootstrap_from(path, root)?;
        }
        self.verify(leaf, chain, KeyUsage::server_auth(), now).map(|()| ServerCertVerified::assertion())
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
        self.verify(leaf, chain, KeyUsage::client_auth(), now).map(|()| ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
