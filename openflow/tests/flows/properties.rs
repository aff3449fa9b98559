//! Round trips of random matches and requests, and damaged input.

use std::borrow::Cow;
use std::time::Duration;

use openflow::{
    DenseMatch, Field, Flow, FlowMod, FlowStats, FlowStatsRequest, GroupId, Match, Names, PortNo, Protocol, Reader,
    Stored, Style, TableId, TlvTable, Version, Writer,
};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::observed::cases;
use crate::{decode, encode, print};

/// Between them these meet every prerequisite.
const BASES: &[&str] = &[
    "",
    "dl_vlan=7",
    "ip",
    "tcp,ct_state=+est",
    "udp6,ct_state=+new",
    "sctp",
    "icmp",
    "arp",
    "mpls",
    "dl_type=0x88e7",
    "dl_type=0x894f,nsh_mdtype=1",
    "icmp6,icmpv6_type=135",
    "icmp6,icmpv6_type=136",
    "packet_type=(1,0x800)",
];

/// Those that prerequisites depend on, those that no protocol carries, and those that OVS's notation shows in part.
const LEFT_OUT: &[Field] = {
    use Field::*;
    &[
        PacketType,
        EthType,
        NwProto,
        IpFrag,
        CtState,
        Icmpv6Type,
        Icmpv6Code,
        NshMdtype,
        VlanTci,
        VlanVid,
        DlVlan,
        DlVlanPcp,
        SkbPriority,
        TunTtl,
        TunTos,
        TunGbpFlags,
        TunErspanIdx,
        TunErspanVer,
        TunErspanDir,
        TunErspanHwid,
        TunGtpuFlags,
        TunGtpuMsgtype,
        CtTpSrc,
        CtTpDst,
        CtNwSrc,
        CtNwDst,
        CtIpv6Src,
        CtIpv6Dst,
    ]
};

fn matches() -> impl Strategy<Value = Match> {
    let terms = prop::collection::vec(any::<(Index, u128, Option<u128>)>(), 0..6);
    (select(BASES), terms).prop_map(|(base, terms)| {
        let mut dense: DenseMatch = Match::parse(base, Names::none()).unwrap().expand();
        let usable = |field: &Field| {
            !LEFT_OUT.contains(field)
                && dense.satisfies(field.prerequisite())
                && field.tunnel_option().is_none_or(|index| index < 2)
        };
        let fields: Vec<Field> = Field::ALL.iter().copied().filter(usable).collect();
        for (index, value, mask) in terms {
            let field = *index.get(&fields);
            let value = if field.tunnel_option().is_some() { value } else { value & field.place().bits };
            if field.accepts(value) {
                dense.set_masked(field, value, mask.filter(|_| field.is_maskable()).unwrap_or(u128::MAX));
            }
        }
        dense.compact()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_match_survives_every_protocol_that_claims_to_carry_it(matching in matches()) {
        let request = FlowMod { matching, ..FlowMod::default() };
        for protocol in request.matching.protocols().iter() {
            prop_assert_eq!(&decode(&encode(&request, protocol), protocol).unwrap().matching, &request.matching);
        }
    }

    /// As `learn` makes them: any bits of any fields, whatever the prerequisites.
    #[test]
    fn any_match_is_stored_exactly(matching in matches(), terms in prop::collection::vec(any::<(Index, u128, u128)>(), 0..3)) {
        let mut dense = matching.expand();
        for (index, value, mask) in terms {
            dense.set_masked(*index.get(Field::ALL), value, mask);
        }
        prop_assert_eq!(stored_again(&dense.compact()), dense.compact());
    }

    #[test]
    fn a_match_survives_its_text(matching in matches()) {
        let text = matching.to_string();
        let again = Match::parse(&text, Names::none()).unwrap();
        prop_assert_eq!(again, matching);
    }

    #[test]
    fn dumps_and_their_requests_survive_the_wire(matching in matches(), numbers in any::<[u16; 4]>(), counts in any::<[u32; 3]>()) {
        let request = FlowStatsRequest {
            table: TableId(3), cookie: 4, cookie_mask: 6, out_port: PortNo::LOCAL, out_group: GroupId::ANY, matching,
        };
        for protocol in [Protocol::Nxm, Protocol::Of11, Protocol::Of12, Protocol::Of13, Protocol::Of14, Protocol::Of15] {
            let entry = FlowStats {
                priority: numbers[0],
                idle_timeout: numbers[1],
                hard_timeout: numbers[2],
                importance: if protocol.version() >= Version::Of14 { numbers[3] } else { 0 },
                duration: Duration::from_millis(counts[0].into()),
                packets: counts[1].into(),
                bytes: counts[2].into(),
                matching: Cow::Borrowed(&request.matching),
                ..FlowStats::default()
            };
            let mut writer = Writer::new();
            entry.encode(&mut writer, protocol);
            request.encode(&mut writer, protocol);
            let mut reader = Reader::new(writer.as_slice());
            prop_assert_eq!(FlowStats::decode(&mut reader, protocol).unwrap(), entry);
            prop_assert_eq!(&FlowStatsRequest::decode(&mut reader, protocol).unwrap(), &request);
        }
    }
}

#[test]
fn a_damaged_flow_mod_is_refused_or_else_handled_whole() {
    for case in cases() {
        for (at, change) in (0..case.body.len()).flat_map(|at| [0x01, 0x08, 0xff].map(|change| (at, change))) {
            let mut body = case.body.clone();
            body[at] ^= change;
            _ = decode(&body[..at], case.protocol);
            let Ok(mut request) = decode(&body, case.protocol) else { continue };
            assert!(print(&request, case.protocol).contains("actions="));
            if request.check(case.protocol.version(), 255, &TlvTable::new()).is_ok() {
                let again = decode(&encode(&request, case.protocol), case.protocol);
                assert!(again.is_ok(), "{again:?} for {}", print(&request, case.protocol));
            }
        }
    }
}

#[test]
fn damaged_text_is_refused_at_a_column_within_it_or_else_handled_whole() {
    let mut flows: Vec<_> = cases().into_iter().map(|case| case.flow).collect();
    flows.dedup();
    for flow in flows {
        for (at, insert) in (0..flow.len()).flat_map(|at| ["", "é", "(", "\"", "9", "/"].map(|insert| (at, insert))) {
            let text = [&flow[..at], insert, &flow[at + 1..]].concat();
            _ = Flow::parse(&text[..at], Names::none(), &TlvTable::new())
                .map(|flow| flow.print(&mut String::new(), Style::default(), &TlvTable::new()));
            match FlowMod::parse(&text, None, Names::none()) {
                Err(error) => assert!((1..=text.chars().count() + 1).contains(&error.column), "{text}: {error:?}"),
                Ok((request, usable)) => {
                    let protocol = usable.iter().next_back().unwrap();
                    assert_eq!(decode(&encode(&request, protocol), protocol).err(), None, "{text}");
                }
            }
        }
    }
}

fn stored_again<T: Stored>(value: &T) -> T {
    let mut writer = Writer::new();
    value.store(&mut writer);
    let mut reader = Reader::new(writer.as_slice());
    let again = T::load(&mut reader).unwrap();
    assert!(reader.is_empty());
    again
}

#[test]
fn whatever_is_decoded_is_stored_exactly() {
    for case in cases() {
        for (at, change) in (0..case.body.len()).step_by(3).map(|at| (at, 0x01)).chain([(0, 0)]) {
            let mut body = case.body.clone();
            body[at] ^= change;
            let Ok(mut request) = decode(&body, case.protocol) else { continue };
            _ = request.check(case.protocol.version(), 255, &TlvTable::new());
            assert_eq!(stored_again(&request.matching), request.matching, "{}", case.flow);
            assert_eq!(stored_again(&request.actions), request.actions, "{}", case.flow);
        }
    }
}
