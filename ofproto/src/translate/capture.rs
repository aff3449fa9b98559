//! Shows a capture the packets that cross a patch or tunnel port, which the datapath does not know as ports.

use std::sync::Arc;

use datapath::{Action, PuntClass, Shared};
use openflow::PortNo;

use super::Translator;
use super::run::Run;
use crate::dependency::DependsOn;
use crate::id::BridgeId;

/// The cookie of a punt that shows a packet at a watched port.
#[derive(Clone, Copy, Debug)]
pub struct CapturePoint {
    pub bridge: BridgeId,
    pub port: PortNo,
    /// Whether the packet leaves the bridge, as opposed to entering it.
    pub sent: bool,
}

impl Translator {
    /// From now on, each packet at just these ports is punted with a [`CapturePoint`].
    pub fn watch_ports(&self, ports: Vec<(BridgeId, PortNo)>) {
        let old = self.watched.swap(Arc::new(ports.clone()));
        let changed = old.iter().chain(&ports).filter(|port| old.contains(port) != ports.contains(port));
        self.shared.invalidate(changed.map(|&(bridge, _)| DependsOn::Bridge(bridge)));
    }
}

impl Run<'_> {
    /// The packet leaves this bridge by a patch or tunnel port.
    pub fn capture_sent(&mut self, port: PortNo) {
        self.show(CapturePoint { bridge: self.in_bridge.bridge.id, port, sent: true });
    }

    /// The packet has entered this bridge by a patch or tunnel port.
    pub fn capture_received(&mut self, port: PortNo) {
        self.show(CapturePoint { bridge: self.in_bridge.bridge.id, port, sent: false });
    }

    fn show(&mut self, point: CapturePoint) {
        if self.translator.watched.load().contains(&(point.bridge, point.port)) {
            let cookie: datapath::Cookie = Shared(Arc::new(point));
            self.packet.emit(Action::Punt { cookie, class: PuntClass::Sample, max_len: u32::MAX });
        }
    }
}
