//! Name constraints (RFC 5280, 4.2.1.10), applied to the names that OpenSSL applies them to.

use std::mem::discriminant;

use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::asn1::Ia5String;
use x509_cert::der::oid::db::{rfc3280, rfc4519};
use x509_cert::der::{Tag, Tagged};
use x509_cert::ext::pkix::NameConstraints;
use x509_cert::ext::pkix::constraints::name::GeneralSubtree;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::{Name, RelativeDistinguishedName};

/// The most pairs of a name and a constraint that are compared for one certificate and one CA.
const MAX_COMPARISONS: usize = 1 << 14;

fn text(attribute: &AttributeTypeAndValue) -> String {
    let bytes = attribute.value.value();
    match attribute.value.tag() {
        Tag::BmpString => {
            String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes)))
        }
        _ => String::from_utf8(bytes.to_vec()).unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect()),
    }
}

fn looks_like_host(name: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        !label.is_empty() && label.bytes().all(is_allowed) && !label.starts_with('-') && !label.ends_with('-')
    };
    name.contains('.') && name.split('.').all(is_label)
}

/// A certificate's names. A peer's common name counts as a host's if it looks like one and there is no other.
pub(super) fn all(subject: &Name, mut names: Vec<GeneralName>, is_peer: bool) -> Vec<GeneralName> {
    let has_host = names.iter().any(|name| matches!(name, GeneralName::DnsName(_)));
    for attribute in subject.iter() {
        let value = text(attribute);
        // What is not ASCII is within no subtree.
        let name = Ia5String::new(value.trim_end_matches('\0')).or_else(|_| Ia5String::new(""));
        names.extend(name.ok().and_then(|name| match attribute.oid {
            rfc3280::EMAIL_ADDRESS => Some(GeneralName::Rfc822Name(name)),
            rfc4519::CN if is_peer && !has_host && looks_like_host(name.as_str()) => Some(GeneralName::DnsName(name)),
            _ => None,
        }));
    }
    names.extend((!subject.is_empty()).then(|| GeneralName::DirectoryName(subject.clone())));
    names
}

/// What comes before `suffix`, whatever the case.
fn before<'a>(name: &'a str, suffix: &str) -> Option<&'a str> {
    let (start, end) = name.split_at_checked(name.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(start)
}

/// A base with a leading dot stands for the hosts below it, and any other for itself.
fn is_host(host: &str, base: &str) -> bool {
    before(host, base).is_some_and(|start| start.is_empty() != base.starts_with('.'))
}

/// Case and spacing make no difference.
fn canonical(part: &RelativeDistinguishedName) -> Vec<(String, String)> {
    let words = |attribute| Vec::from_iter(text(attribute).to_ascii_lowercase().split_ascii_whitespace()).join(" ");
    let mut pairs = Vec::from_iter(part.iter().map(|attribute| (attribute.oid.to_string(), words(attribute))));
    pairs.sort();
    pairs
}

/// `None` if that cannot be told.
fn is_within(name: &GeneralName, subtree: &GeneralSubtree) -> Option<bool> {
    use GeneralName::{DirectoryName, DnsName, IpAddress, Rfc822Name, UniformResourceIdentifier};
    Some(match (name, &subtree.base) {
        _ if subtree.minimum != 0 || subtree.maximum.is_some() => return None,
        (DirectoryName(name), DirectoryName(base)) => {
            name.iter_rdn().take(base.iter_rdn().count()).map(canonical).eq(base.iter_rdn().map(canonical))
        }
        (DnsName(name), DnsName(base)) => before(name.as_str(), base.as_str()).is_some_and(|start| {
            start.is_empty() || start.ends_with('.') || base.as_str().chars().next().is_none_or(|first| first == '.')
        }),
        (Rfc822Name(name), Rfc822Name(base)) => {
            let (mailbox, host) = name.as_str().rsplit_once('@')?;
            let (only, base) = base.as_str().rsplit_once('@').unwrap_or(("", base.as_str()));
            (only.is_empty() || only == mailbox) && is_host(host, base)
        }
        (UniformResourceIdentifier(name), UniformResourceIdentifier(base)) => {
            let authority = name.as_str().split_once("://")?.1.split(['/', '?', '#']).next()?;
            let host = authority.rsplit('@').next()?.split(':').next().filter(|host| !host.is_empty())?;
            is_host(host, base.as_str())
        }
        (IpAddress(address), IpAddress(base)) => {
            let (address, (network, mask)) = (address.as_bytes(), base.as_bytes().split_at(base.as_bytes().len() / 2));
            let mut differences =
                address.iter().zip(network).zip(mask).map(|((ours, theirs), mask)| (ours ^ theirs) & mask);
            address.len() == network.len() && differences.all(|bits| bits == 0)
        }
        _ => return None,
    })
}

/// A name is bound only by the subtrees of its own kind.
pub(super) fn are_allowed(names: &[GeneralName], constraints: &NameConstraints) -> bool {
    let [permitted, excluded] = [&constraints.permitted_subtrees, &constraints.excluded_subtrees]
        .map(|list| list.as_deref().unwrap_or_default());
    let is_allowed = |name: &GeneralName| {
        let verdicts = |subtrees: &[GeneralSubtree]| -> Option<Vec<bool>> {
            let is_same_kind = |subtree: &&GeneralSubtree| match (name, &subtree.base) {
                (GeneralName::OtherName(name), GeneralName::OtherName(base)) => name.type_id == base.type_id,
                (name, base) => discriminant(name) == discriminant(base),
            };
            subtrees.iter().filter(is_same_kind).map(|subtree| is_within(name, subtree)).collect()
        };
        verdicts(permitted).is_some_and(|within| within.is_empty() || within.contains(&true))
            && verdicts(excluded).is_some_and(|within| !within.contains(&true))
    };
    names.len().saturating_mul(permitted.len() + excluded.len()) <= MAX_COMPARISONS && names.iter().all(is_allowed)
}
