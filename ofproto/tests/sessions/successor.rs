//! A switch that takes state over, configured like the one that wrote the stored sample. The fuzzer uses it too.

use bridging::bfd::BfdConfig;
use bridging::cfm::CfmConfig;
use bridging::spanning::{TreeConfig, Version};
use carry::Reader;
use datapath::{Clock, Datapath};
use ofproto::l2::{self, LacpPortConfig, PortConfig, SnoopingConfig};
use ofproto::{BridgeConfig, FailMode, ImportError, InterfaceConfig, InterfaceKind, LinkState, Received, Switch};
use openflow::PortNo;

/// The state, which starts with a time, and the counters.
pub const SAMPLE: [&[u8]; 2] = [
    include_bytes!("../../../e2e/tests/take_over/version-1/state"),
    include_bytes!("../../../e2e/tests/take_over/version-1/counters"),
];

fn configure(switch: &mut Switch) {
    let now = switch.datapath().clock().now();
    let mut bond =
        PortConfig { lacp: Some(LacpPortConfig::default()), name: "bond".into(), ..PortConfig::single("p1") };
    bond.interfaces.extend(PortConfig::single("p2").interfaces);
    let mut watched = PortConfig::single("p3");
    watched.interfaces[0].bfd = Some(BfdConfig::default());
    watched.interfaces[0].cfm = Some(CfmConfig { mpid: 3, interval_ms: 1000, ..CfmConfig::default() });
    let [p4, p5, p6] = ["p4", "p5", "p6"].map(PortConfig::single);
    for (name, fail_mode, version, ports) in [
        ("br0", FailMode::Secure, Version::Rstp, vec![bond, watched, p4, p5]),
        ("br1", FailMode::Standalone, Version::Stp, vec![p6]),
    ] {
        let bridge = switch.add_bridge(name, BridgeConfig { fail_mode, ..BridgeConfig::default() }, now);
        for (number, interface) in (1..).zip(ports.iter().flat_map(|port| &port.interfaces)) {
            let kind = InterfaceKind::Device(switch.datapath().add_virtual_port(&interface.name, "dummy").unwrap());
            let config = InterfaceConfig { name: interface.name.clone(), number: PortNo(number), kind };
            switch.set_interface(
                bridge,
                config,
                LinkState { admin_up: true, carrier: true, ..LinkState::default() },
                now,
            );
        }
        let (layer2, tree) = (switch.l2_mut(name).unwrap(), Some(TreeConfig::new(version)));
        layer2.configure(l2::BridgeConfig { tree, snooping: Some(SnoopingConfig::default()), ..Default::default() });
        ports.into_iter().for_each(|port| layer2.set_port(port));
    }
    switch.run(now);
}

/// Imports each of `states` and then `counters`, and gives the flows and the connections that the switch then has.
pub fn import(states: &[&[u8]], counters: &[u8]) -> Result<(usize, u32), ImportError> {
    let clock = Clock::new();
    let mut switch = Switch::new(Datapath::new(clock.clone()).unwrap());
    configure(&mut switch);
    let mut attempt = || {
        let mut received = Received::default();
        for state in states {
            switch.import(
                &mut received,
                &mut Reader::new(state.get(8..).unwrap_or_default(), clock.origin()),
                clock.now(),
            )?;
        }
        let input = &mut Reader::new(counters, clock.origin());
        switch.import_counters(&received, &mut input.section()?)?;
        switch.datapath().import_counters(&mut input.section()?)?;
        Ok((switch.bridges().map(|(id, _)| switch.usage(id).flows).sum(), switch.datapath().conntrack().len()))
    };
    let outcome = attempt();
    switch.datapath().shutdown();
    outcome
}

/// Each three bytes of `patches` name a place in the sample, and the byte to put there.
pub fn import_patched(patches: &[u8]) -> Result<(usize, u32), ImportError> {
    let mut bytes = SAMPLE.concat();
    for patch in patches.chunks_exact(3) {
        let place = usize::from(u16::from_le_bytes([patch[0], patch[1]])) % bytes.len();
        bytes[place] = patch[2];
    }
    let (state, counters) = bytes.split_at(SAMPLE[0].len());
    import(&[SAMPLE[0], state], counters)
}
