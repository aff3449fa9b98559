//! Reads files of keys and certificates, and says what is wrong with one that is refused.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use rustls::crypto::KeyProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::SigningKey;
use x509_cert::AlgorithmIdentifier;
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier, UintRef};
use x509_cert::der::oid::db::rfc5912;
use x509_cert::der::{self, Decode};

use super::TlsError;
use super::certificate::{Certificate, name_of};

/// The largest file of keys or certificates, in bytes.
const MAX_FILE_LEN: u64 = 4 << 20;
const ACCEPTED_KEYS: &str = "use RSA of 2048, 3072 or 4096 bits, ECDSA on P-256 or P-384, or Ed25519";

/// Whether to wait for a pipe's writer, or for the disk. A shell's `<(command)` may still be at work when a program
/// starts; but a path from the database may name a pipe that never ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Patience {
    Wait,
    Never,
}

fn read_text(path: &Path, patience: Patience) -> Result<String, TlsError> {
    let mut bytes = Vec::new();
    let read = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path).and_then(|file| {
        if patience == Patience::Wait {
            fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
        }
        file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)
    });
    if read.map_err(|error| TlsError::file(path, crate::describe(&error)))? as u64 > MAX_FILE_LEN {
        return Err(TlsError::file(path, format!("is over {MAX_FILE_LEN} bytes")));
    }
    // Editors add byte-order marks, indent, or save as UTF-16, and `cat` joins files whose last line is not ended.
    bytes.retain(|&byte| byte.is_ascii() && byte != 0);
    let text = String::from_utf8_lossy(&bytes).replace("-----BEGIN ", "\n-----BEGIN ");
    Ok(text.split(['\n', '\r']).flat_map(|line| [line.trim(), "\n"]).collect())
}

/// At least one certificate, of which at least one can be read.
pub(super) fn read_certificates(path: &Path, patience: Patience) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let text = read_text(path, patience)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let found = found.map_err(|_| TlsError::file(path, "is damaged or cut short"))?;
    match found.first().map(|first| Certificate::parse(first).err()) {
        None => Err(TlsError::file(path, format!("holds no certificate in PEM format{}", contents(&text)))),
        Some(Some(error)) if found.iter().all(|der| Certificate::parse(der).is_err()) => {
            Err(TlsError::file(path, format!("the certificate cannot be read: {error}")))
        }
        Some(_) => Ok(found),
    }
}

/// What a file holds in place of what was wanted.
fn contents(text: &str) -> String {
    let label = text.lines().find_map(|line| line.strip_prefix("-----BEGIN ")?.strip_suffix("-----"));
    label.map(|label| format!(", but {label:?}")).unwrap_or_default()
}

pub(super) fn read_key(
    path: &Path,
    patience: Patience,
    provider: &dyn KeyProvider,
) -> Result<Arc<dyn SigningKey>, TlsError> {
    let text = read_text(path, patience)?;
    let fault = match PrivateKeyDer::from_pem_slice(text.as_bytes()) {
        _ if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") => {
            "the key is encrypted; `openssl pkey` can remove its passphrase".into()
        }
        Ok(key) => match provider.load_private_key(key.clone_key()) {
            Ok(key) => return Ok(key),
            Err(_) => key_fault(&key).unwrap_or_else(|error| format!("the key is damaged: {error}")),
        },
        Err(rustls::pki_types::pem::Error::NoItemsFound) => {
            format!("holds no RSA, ECDSA or Ed25519 private key in PEM format{}", contents(&text))
        }
        Err(_) => "is damaged or cut short".into(),
    };
    Err(TlsError::file(path, fault))
}

/// Why ring refuses a key. The layouts are those of RFC 5208, RFC 8017 and RFC 5915.
fn key_fault(key: &PrivateKeyDer<'_>) -> der::Result<String> {
    match (key, &Vec::<AnyRef<'_>>::from_der(key.secret_der())?[..]) {
        (PrivateKeyDer::Pkcs8(_), [_, algorithm, inner, ..]) => {
            let algorithm: AlgorithmIdentifier = algorithm.decode_as()?;
            match algorithm.oid {
                rfc5912::RSA_ENCRYPTION => key_fault(&PrivateKeyDer::Pkcs1(inner.value().into())),
                rfc5912::ID_EC_PUBLIC_KEY => Ok(curve_fault(algorithm.parameters.and_then(|it| it.decode_as().ok()))),
                other => Ok(format!("the key is of the kind {}; {ACCEPTED_KEYS}", name_of(&other))),
            }
        }
        (PrivateKeyDer::Pkcs1(_), [_, modulus, exponent, rest @ ..]) => {
            let modulus = modulus.decode_as::<UintRef<'_>>()?.as_bytes();
            let bits = modulus.len() * 8 - modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
            Ok(match bits {
                2048 | 3072 | 4096 if exponent.value().len() < 3 => "the RSA key's exponent is below 65537".into(),
                2048 | 3072 | 4096 if rest.len() > 6 => "the RSA key has more than two primes".into(),
                2048 | 3072 | 4096 => "the RSA key's numbers do not agree, so it is damaged".into(),
                _ => format!("the RSA key has {bits} bits; {ACCEPTED_KEYS}"),
            })
        }
        (PrivateKeyDer::Sec1(_), [_, _, curve, ..]) => Ok(curve_fault(ObjectIdentifier::from_der(curve.value()).ok())),
        _ => Ok("the key is damaged".into()),
    }
}

fn curve_fault(curve: Option<ObjectIdentifier>) -> String {
    match curve {
        None => "the key does not name its curve; `openssl ec -param_enc named_curve` converts it".into(),
        Some(rfc5912::SECP_256_R_1 | rfc5912::SECP_384_R_1) => {
            "the key lacks its public half, has it compressed, or is damaged".into()
        }
        Some(other) => format!("the key is on the curve {}; {ACCEPTED_KEYS}", name_of(&other)),
    }
}
