//! Finds a sound path from a peer's certificate to a trusted one, checking along it what OpenSSL checks.

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};

use super::certificate::{Certificate, Role};

/// The most certificates in a path, and the most signatures that are tried in search of one.
const MAX_LENGTH: usize = 12;
const MAX_SIGNATURES: usize = 100;

struct Search<'a> {
    trusted: &'a [Certificate<'a>],
    offered: &'a [Certificate<'a>],
    algorithms: &'a [&'a dyn SignatureVerificationAlgorithm],
    role: Role,
    now: UnixTime,
    /// From the peer's own certificate upwards.
    path: Vec<&'a Certificate<'a>>,
    signatures: usize,
}

/// Says why `leaf`, with the help of the `offered` certificates, is not to be trusted.
pub(super) fn verify(
    leaf: &CertificateDer<'_>,
    offered: &[CertificateDer<'_>],
    trusted: &[CertificateDer<'_>],
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    role: Role,
    now: UnixTime,
) -> Result<(), String> {
    let peer = Certificate::parse(leaf).map_err(|error| format!("the peer's certificate cannot be read: {error}"))?;
    peer.check_as_peer(role, now)?;
    let (trusted, offered) = (readable(trusted), readable(offered));
    let mut search =
        Search { trusted: &trusted, offered: &offered, algorithms, role, now, path: vec![&peer], signatures: 0 };
    search.go_up(&peer)
}

fn readable<'a>(list: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
    list.iter().filter_map(|der| Certificate::parse(der).ok()).collect()
}

impl<'a> Search<'a> {
    fn is_trusted(&self, certificate: &Certificate<'_>) -> bool {
        self.trusted.iter().any(|trusted| trusted.der == certificate.der)
    }

    /// Completes the path, which ends at `last`.
    ///
    /// Any certificate in the CA file may end it, so a peer can be pinned. But where the file has that one's issuer
    /// too, the issuer is checked as well.
    fn go_up(&mut self, last: &'a Certificate<'a>) -> Result<(), String> {
        let is_trusted = self.is_trusted(last);
        let mut fault = None;
        for issuer in self.trusted.iter().chain(if is_trusted { &[] } else { self.offered }) {
            let is_root = is_trusted && last.is_self_issued();
            if is_root || !last.names_as_issuer(issuer) || self.path.iter().any(|known| known.der == issuer.der) {
                continue;
            }
            self.signatures += 1;
            if self.path.len() >= MAX_LENGTH || self.signatures > MAX_SIGNATURES {
                return Err("the peer's chain of certificates is too long".into());
            }
            match last.check_signature(issuer, self.algorithms).map(|()| self.go_through(issuer)) {
                Ok(Ok(())) => return Ok(()),
                Ok(Err(reason)) => fault = Some(reason),
                Err(reason) => fault = fault.or(Some(reason).filter(|_| !is_trusted)),
            }
        }
        match fault {
            Some(fault) => Err(fault),
            None if is_trusted => Ok(()),
            None => Err(format!("{:?}, the issuer of {:?}, is not in the CA file", last.issuer, last.subject)),
        }
    }

    fn go_through(&mut self, issuer: &'a Certificate<'a>) -> Result<(), String> {
        let below = self.path[1..].iter().filter(|authority| !authority.is_self_issued()).count();
        issuer.check_as_authority(self.role, self.now, self.is_trusted(issuer), below)?;
        for (depth, certificate) in self.path.iter().enumerate() {
            if depth == 0 || !certificate.is_self_issued() {
                issuer.check_names_of(certificate, depth == 0)?;
            }
        }
        self.path.push(issuer);
        self.go_up(issuer).inspect_err(|_| self.path.truncate(self.path.len() - 1))
    }
}
