//! `--ssl-protocols`, `--ssl-ciphers` and `--ssl-ciphersuites`, which choose among the cipher suites of TLS 1.2 and 1.3.

use rustls::SupportedCipherSuite;
use rustls::crypto::ring::cipher_suite::*;

use super::TlsError;

const VERSIONS: [&str; 4] = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];

/// The names in openssl-ciphers(1) that every TLS 1.2 suite here answers to.
const COMMON_NAMES: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

/// In order of preference, each with the rest of its names.
fn tls12_suites() -> [(SupportedCipherSuite, &'static str); 6] {
    [
        (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384 aECDSA ECDSA AES AES256 AESGCM"),
        (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256 aECDSA ECDSA AES AES128 AESGCM"),
        (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305 aECDSA ECDSA CHACHA20"),
        (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AES256 AESGCM"),
        (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AES128 AESGCM"),
        (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20"),
    ]
}

fn tls13_suites() -> [(SupportedCipherSuite, &'static str); 3] {
    [
        (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
        (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
        (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    ]
}

/// What may be negotiated. By default, everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsPolicy {
    /// A list such as `TLSv1.2,TLSv1.3`, or a range such as `TLSv1.2-TLSv1.3` or `TLSv1.2+`.
    pub protocols: Option<String>,
    /// An OpenSSL cipher list, for TLS 1.2.
    pub ciphers: Option<String>,
    /// The names of TLS 1.3's suites, between colons.
    pub ciphersuites: Option<String>,
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([':', ',', ' ', '\t']).filter(|word| !word.is_empty())
}

impl TlsPolicy {
    /// Fails if this leaves nothing to negotiate.
    pub fn check(&self) -> Result<(), TlsError> {
        self.suites().map(drop)
    }

    pub(super) fn suites(&self) -> Result<Vec<SupportedCipherSuite>, TlsError> {
        let [.., tls12, tls13] = self.protocols.as_deref().map_or(Ok([true; 4]), versions)?;
        let newer = tls13.then(|| match &self.ciphersuites {
            Some(list) => {
                let named = |word| tls13_suites().into_iter().find(|(_, name)| *name == word);
                words(list).filter_map(named).map(|(suite, _)| suite).collect()
            }
            None => tls13_suites().map(|(suite, _)| suite).to_vec(),
        });
        let older = tls12.then(|| cipher_list(self.ciphers.as_deref().unwrap_or("DEFAULT")));
        let suites: Vec<_> = newer.iter().chain(&older).flatten().copied().collect();
        for (chosen, option, version) in [(newer, "--ssl-ciphersuites", "1.3"), (older, "--ssl-ciphers", "1.2")] {
            if chosen.is_some_and(|chosen| chosen.is_empty()) {
                let fault = format!("{option} leaves TLS {version} no suite with ECDHE and AES-GCM or ChaCha20");
                if suites.is_empty() {
                    return Err(TlsError::Policy(fault));
                }
                log::warn!("{fault}, so that version is not spoken");
            }
        }
        Ok(suites)
    }
}

/// Which of [`VERSIONS`] are allowed. As in Open vSwitch, a list means the range from its lowest to its highest.
fn versions(text: &str) -> Result<[bool; 4], TlsError> {
    let fault = |what: &str| TlsError::Policy(format!("SSL protocols \"{text}\" {what}"));
    let position = |name: &str| {
        let known = VERSIONS.iter().position(|version| version.eq_ignore_ascii_case(name));
        known.ok_or_else(|| fault("are not a list such as TLSv1.2,TLSv1.3 or a range such as TLSv1.2+"))
    };
    let mut ends = Vec::new();
    for word in words(text) {
        let (low, high) = match word.strip_suffix('+') {
            Some(low) => (low, VERSIONS[VERSIONS.len() - 1]),
            None => word.split_once('-').unwrap_or((word, word)),
        };
        ends.extend([position(low)?, position(high)?]);
    }
    let allowed =
        [0, 1, 2, 3].map(|version| ends.iter().any(|&end| end <= version) && ends.iter().any(|&end| end >= version));
    if allowed[2..].contains(&true) { Ok(allowed) } else { Err(fault("include neither TLSv1.2 nor TLSv1.3")) }
}

/// Reads the "cipher list format" of openssl-ciphers(1). As there, an unknown name matches nothing.
fn cipher_list(text: &str) -> Vec<SupportedCipherSuite> {
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for word in words(text) {
        let (word, command) = word.split_once('@').unwrap_or((word, ""));
        let (operator, names) = word.split_at(usize::from(word.starts_with(['!', '-', '+'])));
        let select = |names: &str| -> Vec<_> {
            let has = |own: &str, name| words(own).chain(words(COMMON_NAMES)).any(|known| known == name);
            let fitting = tls12_suites().into_iter().filter(|(_, own)| names.split('+').all(|name| has(own, name)));
            fitting.map(|(suite, _)| suite).collect()
        };
        let mut matching = select(names);
        match operator {
            "!" => banned.extend(matching),
            "-" => chosen.retain(|suite| !matching.contains(suite)),
            "+" => chosen.sort_by_key(|suite| matching.contains(suite)),
            _ => {
                matching.retain(|suite| !chosen.contains(suite));
                chosen.extend(matching);
            }
        }
        match command {
            "STRENGTH" => chosen.sort_by_key(|suite| select("AES128").contains(suite)),
            "SECLEVEL=4" | "SECLEVEL=5" => banned.extend(select("AES128")),
            _ => {}
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protocols_are_a_list_or_a_range() {
        for (text, expected) in [
            ("TLSv1.2", [true, false]),
            ("TLSv1,TLSv1.1 tlsv1.2", [true, false]),
            ("TLSv1.2+", [true, true]),
            ("TLSv1.3+", [false, true]),
            ("TLSv1-TLSv1.3", [true, true]),
            ("TLSv1.3,TLSv1.1", [true, true]),
        ] {
            assert_eq!(versions(text).unwrap()[2..], expected, "{text}");
        }
        assert!(["", "TLSv1-TLSv1.1", "SSLv3", "TLSv1.2-"].iter().all(|text| versions(text).is_err()));
    }

    #[test]
    fn cipher_lists_choose_what_openssl_chooses() {
        let name = |suite| words(tls12_suites().into_iter().find(|known| known.0 == suite).unwrap().1).next().unwrap();
        for list in [
            "HIGH:!aNULL:!MD5",
            "DEFAULT:@SECLEVEL=2",
            "ECDHE+AESGCM:!aECDSA",
            "ALL:-AES:AES256",
            "ALL:!CHACHA20:CHACHA20",
            "AES256-SHA,ECDHE-RSA-AES128-GCM-SHA256",
            "RSA:SHA384",
        ] {
            let output = std::process::Command::new("openssl").args(["ciphers", list]).output().unwrap();
            let theirs = String::from_utf8(output.stdout).unwrap();
            for (suite, _) in tls12_suites() {
                let expected = theirs.trim().split(':').any(|theirs| theirs == name(suite));
                assert_eq!(cipher_list(list).contains(&suite), expected, "{} in {list}", name(suite));
            }
        }
    }
}
