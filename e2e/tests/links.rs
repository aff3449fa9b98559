//! The link monitor against a real kernel.

use drivers::netlink::{self, LinkEvent, LinkMonitor};
use e2e::Namespace;

fn summary(events: &[LinkEvent]) -> Vec<String> {
    let describe = |event: &LinkEvent| match event {
        LinkEvent::Changed(link) => format!("+{}", link.name),
        LinkEvent::Removed(link) => format!("-{}", link.name),
    };
    events.iter().map(describe).collect()
}

#[test]
fn a_rename_is_a_removal_and_then_an_arrival() {
    let namespace = Namespace::new();
    namespace.sh("ip link add old type veth peer name peer");
    namespace.enter(|| {
        let mut monitor = LinkMonitor::open().unwrap();
        namespace.sh("ip link set old name new");
        assert_eq!(summary(&monitor.poll().unwrap()), ["-old", "+new"]);
        assert_eq!(netlink::link_by_name("old").unwrap(), None);
    });
}

#[test]
fn no_change_is_missed_when_notifications_overflow() {
    let namespace = Namespace::new();
    namespace.sh("ip link add noisy type veth peer name quiet; ip link add doomed type veth peer name twin");
    namespace.enter(|| {
        let mut monitor = LinkMonitor::open().unwrap();
        let noisy = netlink::link_by_name("noisy").unwrap().unwrap().index;
        // Each notification takes over a kilobyte of a buffer of two megabytes.
        (1000..5000).for_each(|mtu| netlink::set_link_mtu(noisy, mtu).unwrap());
        namespace.sh("ip link del doomed");
        let mut events = summary(&monitor.poll().unwrap());
        events.sort();
        assert_eq!(events, ["+noisy", "-doomed", "-twin"]);
        assert!(monitor.links().any(|link| link.mtu == 4999));
    });
}

#[test]
fn a_dump_that_a_change_interrupts_is_made_again() {
    let namespace = Namespace::new();
    namespace.sh("for n in $(seq 60); do echo link add a$n type veth peer name b$n; done | ip -batch -");
    namespace.enter(|| {
        let mut change = Some("ip link del a1");
        let dump = netlink::Request::new(libc::RTM_GETLINK, libc::NLM_F_DUMP, &[0; 16]);
        let links = netlink::route_request(dump, |_| Some(change.take().map(|change| namespace.sh(change))));
        assert_eq!(links.unwrap().len(), 1 + 2 * 59);
    });
}
