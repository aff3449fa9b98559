//! What TLS needs to know of an X.509 certificate (RFC 5280), of any version: older releases of `ovs-pki` issued
//! version 1.

use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier};
use x509_cert::der::oid::db::{DB, rfc5280};
use x509_cert::der::{self, Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::{AlgorithmIdentifier, Version};

use super::names;

/// The extensions that may be critical: those that are checked, and those that forbid nothing here.
const UNDERSTOOD: [ObjectIdentifier; 10] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
];

/// Which end of a connection a certificate stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Client,
    Server,
}

pub(super) struct Certificate<'a> {
    pub(super) der: &'a [u8],
    pub(super) subject: String,
    pub(super) issuer: String,
    /// The whole SubjectPublicKeyInfo.
    pub(super) key_info: Vec<u8>,
    fields: CertificateInner<Raw>,
    constraints: Option<BasicConstraints>,
    usage: Option<KeyUsage>,
    extended_usage: Option<ExtendedKeyUsage>,
}

/// An object identifier's usual name, or else its numbers.
pub(super) fn name_of(identifier: &ObjectIdentifier) -> String {
    DB.by_oid(identifier).map_or_else(|| identifier.to_string(), str::to_owned)
}

/// Whether `algorithm` is the one that rustls knows by these contents.
fn is_algorithm(algorithm: &AlgorithmIdentifier, contents: &[u8]) -> bool {
    algorithm.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|sequence| sequence.value() == contents))
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> der::Result<Self> {
        let fields = CertificateInner::<Raw>::from_der(der)?;
        let body = fields.tbs_certificate();
        Ok(Self {
            der,
            subject: body.subject().to_string(),
            issuer: body.issuer().to_string(),
            key_info: body.subject_public_key_info().to_der()?,
            constraints: body.get_extension()?.map(|(_, extension)| extension),
            usage: body.get_extension()?.map(|(_, extension)| extension),
            extended_usage: body.get_extension()?.map(|(_, extension)| extension),
            fields,
        })
    }

    pub(super) fn names_as_issuer(&self, issuer: &Self) -> bool {
        self.issuer.eq_ignore_ascii_case(&issuer.subject)
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Whether its name constraints, if it has any, allow the names of a certificate below it.
    pub(super) fn check_names_of(&self, below: &Self, is_peer: bool) -> Result<(), String> {
        let allows = || -> der::Result<bool> {
            let Some((_, constraints)) = self.fields.tbs_certificate().get_extension::<NameConstraints>()? else {
                return Ok(true);
            };
            let body = below.fields.tbs_certificate();
            let others = body.get_extension::<SubjectAltName>()?.map(|(_, others)| others.0).unwrap_or_default();
            Ok(names::are_allowed(&names::all(body.subject(), others, is_peer), &constraints))
        };
        if allows() == Ok(true) {
            return Ok(());
        }
        below.fault(format_args!("does not meet the name constraints of {:?}", self.subject))
    }

    fn fault(&self, what: impl std::fmt::Display) -> Result<(), String> {
        Err(format!("the certificate {:?} {what}", self.subject))
    }

    pub(super) fn check_validity(&self, now: UnixTime) -> Result<(), String> {
        let validity = self.fields.tbs_certificate().validity();
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            self.fault(format_args!("is not valid before {}; check the clock", validity.not_before))
        } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            self.fault(format_args!("expired at {}; renew it, or check the clock", validity.not_after))
        } else {
            Ok(())
        }
    }

    /// What holds for every certificate of a chain.
    fn check_link(&self, role: Role, now: UnixTime) -> Result<(), String> {
        self.check_validity(now)?;
        let mut extensions = self.fields.tbs_certificate().extensions().into_iter().flatten();
        if let Some(unknown) = extensions.find(|it| it.critical && !UNDERSTOOD.contains(&it.extn_id)) {
            return self.fault(format_args!("has the unknown critical extension {}", name_of(&unknown.extn_id)));
        }
        let (purpose, name) = match role {
            Role::Client => (rfc5280::ID_KP_CLIENT_AUTH, "clientAuth"),
            Role::Server => (rfc5280::ID_KP_SERVER_AUTH, "serverAuth"),
        };
        if self.extended_usage.as_ref().is_some_and(|usage| !usage.0.contains(&purpose)) {
            return self.fault(format_args!("lacks {name} in its extended key usage"));
        }
        Ok(())
    }

    /// Whether it may stand for a peer.
    pub(super) fn check_as_peer(&self, role: Role, now: UnixTime) -> Result<(), String> {
        let suits = |usage: KeyUsage| {
            usage.digital_signature() || usage.key_agreement() || role == Role::Server && usage.key_encipherment()
        };
        self.check_link(role, now)?;
        if self.usage.is_none_or(suits) { Ok(()) } else { self.fault("has a key usage that excludes TLS") }
    }

    /// Whether it may vouch for a peer through this many further authorities.
    pub(super) fn check_as_authority(
        &self,
        role: Role,
        now: UnixTime,
        is_trusted: bool,
        authorities_below: usize,
    ) -> Result<(), String> {
        // A root from before basic constraints shows what it is in other ways.
        let is_version_1 = self.fields.tbs_certificate().version() == Version::V1;
        let is_old_root = is_trusted && self.is_self_issued() && (is_version_1 || self.usage.is_some());
        if !self.constraints.as_ref().map_or(is_old_root, |constraints| constraints.ca) {
            return self.fault("is no CA, so it vouches for nobody");
        }
        if self.usage.is_some_and(|usage| !usage.key_cert_sign()) {
            return self.fault("lacks keyCertSign in its key usage");
        }
        let limit = self.constraints.as_ref().and_then(|constraints| constraints.path_len_constraint);
        if let Some(limit) = limit.filter(|&limit| authorities_below > limit.into()) {
            return self.fault(format_args!("allows a path of {limit} CAs below it, not {authorities_below}"));
        }
        self.check_link(role, now)
    }

    /// Whether this certificate's key signed `message` with `algorithm`.
    pub(super) fn signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let key = self.fields.tbs_certificate().subject_public_key_info();
        is_algorithm(&key.algorithm, algorithm.public_key_alg_id().as_ref())
            && algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
    }

    pub(super) fn check_signature(
        &self,
        issuer: &Self,
        algorithms: &[&dyn SignatureVerificationAlgorithm],
    ) -> Result<(), String> {
        let used = self.fields.tbs_certificate().signature();
        let mut fitting = algorithms.iter().filter(|it| is_algorithm(used, it.signature_alg_id().as_ref())).peekable();
        if fitting.peek().is_none() {
            return self.fault(format_args!("is signed with {}, which is not accepted", name_of(&used.oid)));
        }
        // The bytes as they came: encoding the fields again could give others.
        let signed_part = Vec::<AnyRef<'_>>::from_der(self.der).ok().and_then(|parts| parts.first()?.to_der().ok());
        let signature = self.fields.signature().raw_bytes();
        if used == self.fields.signature_algorithm()
            && signed_part.is_some_and(|part| fitting.any(|&algorithm| issuer.signed(algorithm, &part, signature)))
        {
            return Ok(());
        }
        self.fault(format_args!("was not signed by {:?}, or that CA's key is of a kind not accepted", issuer.subject))
    }
}
