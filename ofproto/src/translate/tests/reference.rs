//! ovs-actions(7) done the slow and obvious way: lists of rules, and edits to the frame's own bytes.
//! It has no cache, no masks and no recirculation.

use std::collections::BTreeMap;

use openflow::message::{Group, GroupType};
use openflow::{Action, Flow, FlowMod, FlowModCommand, GroupId, PortNo, Prerequisite, Subfield, TableId, TlvTable};
use packet::KeyField;
use packet::rewrite::Editor;

use super::rig::{DEAD, PATCH, PORTS, Sent};

static NO_OPTIONS: TlvTable = TlvTable::new();

/// The port under which packet-ins are recorded.
pub const CONTROLLER: u16 = PortNo::CONTROLLER.0;

struct Rule {
    definition: FlowMod,
    counts: (u64, u64),
}

#[derive(Default)]
pub struct Reference {
    rules: [Vec<Rule>; 2],
    pub groups: [BTreeMap<GroupId, Group>; 2],
    sent: Sent,
    learned: Vec<(usize, FlowMod)>,
    received_len: usize,
}

#[derive(Clone)]
struct Packet {
    bridge: usize,
    bytes: Vec<u8>,
    /// Only its metadata is kept up to date.
    metadata: Flow,
    stack: Vec<u128>,
    action_set: Vec<Action>,
}

/// An `exit` action. Open vSwitch then skips the action set, whatever its manual says.
struct Exit;

impl Packet {
    fn flow(&self) -> Flow {
        let mut flow = Flow { key: packet::parse(&self.bytes).0, pipeline: self.metadata.pipeline };
        flow.key.set_packet_mark(self.metadata.key.packet_mark());
        flow
    }

    fn has(&self, prerequisite: Prerequisite) -> bool {
        prerequisite.holds(&self.flow(), &mut Flow::default())
    }

    fn edit(&mut self, prerequisite: Prerequisite, edit: impl FnOnce(&mut Flow)) {
        if !self.has(prerequisite) {
            return;
        }
        let (before, mut after) = (self.flow(), self.flow());
        edit(&mut after);
        for &field in KeyField::ALL.iter().filter(|&&field| after.key.get(field) != before.key.get(field)) {
            let layout = packet::parse(&self.bytes).1;
            Editor::new(&mut self.bytes, layout, false).set(field, after.key.get(field), u128::MAX);
        }
        self.metadata = after;
    }

    fn write(&mut self, destination: Subfield, value: u128) {
        self.edit(destination.field.prerequisite(), |flow| flow.write(destination, value, &NO_OPTIONS));
    }

    fn push_vlan(&mut self, tpid: u16) {
        self.bytes.splice(12..12, tpid.to_be_bytes().into_iter().chain([0, 0]));
    }

    /// Replaces the Ethernet type and `removed` bytes after it.
    fn retype(&mut self, kind: u16, removed: usize, added: &[u8]) {
        let l3 = usize::from(packet::parse(&self.bytes).1.l3);
        self.bytes.splice(l3 - 2..l3 + removed, [&kind.to_be_bytes(), added].concat());
    }
}

/// The actions of a set that run, in their order.
fn in_set_order(set: &[Action]) -> Vec<Action> {
    let last = |wanted: fn(&Action) -> bool| set.iter().rfind(|action| wanted(action));
    let Some(end) =
        last(|each| matches!(each, Action::Group(_))).or(last(|each| matches!(each, Action::Output { .. })))
    else {
        return Vec::new();
    };
    let first = [last(|each| matches!(each, Action::PopVlan { .. })), last(|each| matches!(each, Action::DecTtl(_)))];
    let writes = set.iter().filter(|each| matches!(each, Action::SetField(_) | Action::SetVlanVid(_)));
    first.into_iter().flatten().chain(writes).chain([end]).cloned().collect()
}

impl Reference {
    pub fn flow_mod(&mut self, bridge: usize, request: FlowMod) {
        let rules = &mut self.rules[bridge];
        let identity = |each: &FlowMod| (each.table, each.priority, each.matching.clone());
        let old = rules.iter().position(|rule| identity(&rule.definition) == identity(&request));
        let counts = old.map_or((0, 0), |index| rules.remove(index).counts);
        if request.command != FlowModCommand::DeleteStrict {
            rules.push(Rule { definition: request, counts });
        }
    }

    /// As [`super::rig::Rig::counts`].
    pub fn counts(&self, bridge: usize) -> Vec<((u8, u32), (u64, u64))> {
        let count = |rule: &Rule| ((rule.definition.table.0, rule.definition.priority.into()), rule.counts);
        let mut counts: Vec<_> = self.rules[bridge].iter().map(count).collect();
        counts.sort_unstable();
        counts
    }

    /// What comes out, sorted. What is learned from the packet holds from the next packet on.
    pub fn receive(&mut self, port: u16, frame: &[u8]) -> Sent {
        self.received_len = frame.len();
        self.pipeline(usize::from(PORTS[1].contains(&port)), port, frame, 0);
        for (bridge, request) in std::mem::take(&mut self.learned) {
            self.flow_mod(bridge, request);
        }
        self.sent.sort();
        std::mem::take(&mut self.sent)
    }

    fn pipeline(&mut self, bridge: usize, port: u16, frame: &[u8], mark: u32) {
        let mut metadata = Flow::new(Default::default(), PortNo(port));
        metadata.key.set_packet_mark(mark);
        let mut packet = Packet { bridge, bytes: frame.to_vec(), metadata, stack: Vec::new(), action_set: Vec::new() };
        if self.table(&mut packet, TableId(0), PortNo::IN_PORT).is_ok() {
            self.action_set(&mut packet);
        }
    }

    fn action_set(&mut self, packet: &mut Packet) {
        let actions = in_set_order(&packet.action_set);
        _ = self.list(packet, &actions);
    }

    fn table(&mut self, packet: &mut Packet, table: TableId, port: PortNo) -> Result<(), Exit> {
        let mut flow = packet.flow();
        if port != PortNo::IN_PORT {
            flow.set_in_port(port);
        }
        if flow.key.ip_fragment() != 0 {
            flow.key.set_l4_src(0);
            flow.key.set_l4_dst(0);
        }
        let rules = self.rules[packet.bridge].iter_mut();
        let matching = rules.filter(|rule| rule.definition.table == table && rule.definition.matching.matches(&flow));
        let Some(rule) = matching.max_by_key(|rule| rule.definition.priority) else { return Ok(()) };
        rule.counts = (rule.counts.0 + 1, rule.counts.1 + self.received_len as u64);
        let actions = rule.definition.actions.clone();
        self.list(packet, &actions)
    }

    fn send(&mut self, packet: &Packet, port: u16, max_len: usize) {
        if port == PATCH {
            self.pipeline(1 - packet.bridge, PATCH, &packet.bytes, packet.metadata.key.packet_mark());
        } else if PORTS[packet.bridge].contains(&port) || port == CONTROLLER {
            self.sent.push((port, packet.bytes.iter().copied().take(max_len).collect()));
        }
    }

    fn output(&mut self, packet: &Packet, port: PortNo, max_len: usize) {
        let in_port = packet.metadata.in_port().0;
        let ports = match port {
            PortNo::IN_PORT => return self.send(packet, in_port, max_len),
            PortNo::FLOOD => [PORTS[packet.bridge], &[PATCH]].concat(),
            _ => vec![port.0],
        };
        ports.into_iter().filter(|&port| port != in_port).for_each(|port| self.send(packet, port, max_len));
    }

    fn group(&mut self, packet: &Packet, id: GroupId) {
        let Group { kind, buckets, .. } = self.groups[packet.bridge][&id].clone();
        let live = buckets.iter().filter(|bucket| bucket.watch_port != Some(PortNo(DEAD)));
        for bucket in live.take(if kind == GroupType::All { usize::MAX } else { 1 }) {
            _ = self.list(&mut packet.clone(), &in_set_order(&bucket.actions));
        }
    }

    fn list(&mut self, packet: &mut Packet, actions: &[Action]) -> Result<(), Exit> {
        for action in actions {
            let flow = packet.flow();
            let read = |source| flow.read(source, &NO_OPTIONS);
            match *action {
                Action::Output { port, .. } => self.output(packet, port, usize::MAX),
                Action::OutputTruncated { port, max_len } => self.output(packet, port, max_len as usize),
                Action::OutputField { source, .. } => {
                    self.output(packet, PortNo(read(source).try_into().unwrap()), usize::MAX);
                }
                Action::Group(id) => self.group(packet, id),
                Action::SetField(ref set) => {
                    packet.edit(set.field().prerequisite(), |flow| set.apply(flow, &NO_OPTIONS))
                }
                Action::Move { source, destination, .. } if packet.has(source.field.prerequisite()) => {
                    packet.write(destination, read(source));
                }
                Action::StackPush(source) => packet.stack.push(read(source)),
                Action::StackPop(destination) => _ = packet.stack.pop().map(|value| packet.write(destination, value)),
                Action::DecTtl(_) if packet.has(Prerequisite::Ip) => {
                    let ttl @ 2.. = flow.key.ip_ttl() else {
                        self.send(packet, CONTROLLER, usize::MAX);
                        break;
                    };
                    packet.edit(Prerequisite::Ip, |flow| flow.key.set_ip_ttl(ttl - 1));
                }
                Action::PushVlan(tpid) => packet.push_vlan(tpid),
                Action::PopVlan { .. } if packet.has(Prerequisite::Vlan) => _ = packet.bytes.drain(12..16),
                Action::SetVlanVid(set) => {
                    if !packet.has(Prerequisite::Vlan) {
                        packet.push_vlan(0x8100);
                    }
                    packet.edit(Prerequisite::Vlan, |flow| {
                        flow.key.set_masked(KeyField::VlanTci, set.value.into(), 0xfff)
                    });
                }
                Action::PushMpls(kind) => {
                    let class = (flow.key.ip_tos() >> 2 & 7) << 1;
                    packet.retype(kind, 0, &[0, 0, class | 1, flow.key.ip_ttl()]);
                }
                Action::PopMpls(kind) => packet.retype(kind, 4, &[]),
                Action::CheckPacketLarger { length, destination } => {
                    packet.write(destination, (packet.bytes.len() > length.into()).into());
                }
                Action::Learn(ref learn) => {
                    self.learned.push((packet.bridge, learn.flow_mod(&flow, &mut Flow::default(), &NO_OPTIONS)));
                }
                Action::Resubmit { port, table: Some(table), .. } => self.table(packet, table, port)?,
                Action::GotoTable(table) => self.table(packet, table, PortNo::IN_PORT)?,
                Action::Clone(ref actions) => {
                    let mut copy = Packet { action_set: Vec::new(), ..packet.clone() };
                    self.list(&mut copy, actions)?;
                    self.action_set(&mut copy);
                }
                Action::Exit => return Err(Exit),
                Action::ClearActions => packet.action_set.clear(),
                Action::WriteActions(ref actions) => packet.action_set.extend_from_slice(actions),
                Action::WriteMetadata { value, mask } => packet.metadata.set_metadata(flow.metadata() & !mask | value),
                Action::Move { .. } | Action::DecTtl(_) | Action::PopVlan { .. } => {}
                _ => panic!("the reference does not know {action}"),
            }
        }
        Ok(())
    }
}
