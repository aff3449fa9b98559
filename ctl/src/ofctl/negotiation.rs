//! Choosing the OpenFlow version and flow format for a command.

use openflow::message::Message;
use openflow::{Protocol, Protocols, Version};

use super::Settings;

/// Which of the possible protocols suits a command best. With `-O`, the version is always the newest allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    /// The oldest, which is what `ovs-ofctl` would use.
    Plain,
    /// The oldest version, in its most expressive flow format.
    Nxm,
    /// OpenFlow 1.4, where bundles began.
    Bundle,
    Newest,
}

/// What a command asks of its connection.
#[derive(Clone, Copy, Debug)]
pub struct Requirements {
    pub usable: Protocols,
    /// Those that lose nothing. Without `-O`, one of them is taken if the switch has any.
    pub exact: Protocols,
    pub preference: Preference,
}

impl Requirements {
    pub const ANY: Self = Self::of(Protocols::ANY);

    pub const fn of(usable: Protocols) -> Self {
        Self { usable, exact: Protocols::ANY, preference: Preference::Plain }
    }

    /// The protocols that can encode `message`.
    pub fn message(message: &Message) -> Self {
        let fitting = Protocol::ALL.into_iter().filter(|&protocol| message.to_bytes(protocol, 0).is_ok());
        Self::of(fitting.fold(Protocols::NONE, |all, protocol| all | protocol.into()))
    }

    /// What the options allow. As in `ovs-ofctl`, a bundle adds OpenFlow 1.4 if they allow no version that has them.
    pub fn allowed(self, settings: &Settings) -> Protocols {
        let allowed = settings.protocols.unwrap_or(Protocols::ANY);
        match allowed & Protocols::since(Version::Of13) {
            _ if self.preference != Preference::Bundle => allowed,
            Protocols::NONE => Protocol::Of14.into(),
            with_bundles => with_bundles,
        }
    }

    /// The protocols to try among `possible`, best first.
    pub fn rank(self, possible: Protocols, automatic: bool) -> Vec<Protocol> {
        let mut ranked: Vec<_> = (possible & self.usable).iter().collect();
        ranked.sort_by_key(|&protocol| {
            let age = i16::from(protocol.version().wire());
            let version = match self.preference {
                Preference::Plain | Preference::Nxm if automatic => age,
                Preference::Bundle if automatic && protocol == Protocol::Of14 => i16::MIN,
                _ => -age,
            };
            let expressive = matches!(self.preference, Preference::Nxm | Preference::Newest);
            (automatic && !self.exact.contains(protocol), version, expressive && !protocol.is_nxm())
        });
        ranked
    }
}
