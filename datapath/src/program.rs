//! Actions compiled when a megaflow is installed.

use std::sync::Arc;

use packet::{FlowKey, KeyField};

use crate::conntrack::Lookup;
use crate::retag::Retag;
use crate::tunnel::HeaderTemplate;
use crate::{Action, ConntrackAction, DropReason, Meter, PortId, TunnelHeader, TunnelKind};

#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct Program {
    pub shape: Shape,
    /// The program's own list, and then those of its branches. Each ends with [`Step::End`].
    pub steps: Box<[Step]>,
    pub actions: Box<[Action]>,
}

/// What the steps come to, where that can be done to a whole batch at once or to frames that were not parsed.
#[derive(Debug, Default)]
#[repr(u8)]
pub(crate) enum Shape {
    Output(PortId),
    Outputs(Box<[PortId]>),
    /// What a switch does between VLANs' ports.
    Retag(Retag, PortId),
    /// Through a meter, and out of one port.
    Metered(Arc<Meter>, PortId),
    /// Into a tunnel, and out of one port.
    Encapsulate {
        template: Box<HeaderTemplate>,
        port: PortId,
    },
    #[default]
    General,
}

impl Shape {
    /// The ports, if the packet only goes out of them as it is.
    #[inline(always)]
    pub fn only_outputs(&self) -> Option<&[PortId]> {
        match self {
            Self::Output(port) => Some(std::slice::from_ref(port)),
            Self::Outputs(ports) => Some(ports),
            _ => None,
        }
    }

    /// Whether it can be done to a frame that has not been parsed.
    pub fn only_switches(&self) -> bool {
        matches!(self, Self::Output(_) | Self::Outputs(_) | Self::Retag(..))
    }
}

/// What a router does: a masked write to the Ethernet addresses, and a change of the TTL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    /// The frame's first twelve bytes, as words in memory order.
    keep: [u32; 3],
    set: [u32; 3],
    /// The key's words that hold the destination and the source.
    keep_in_key: [u64; 2],
    set_in_key: [u64; 2],
    pub ttl: Option<TtlChange>,
    /// More than an output follows, which may read the key.
    pub precedes_lookup: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TtlChange {
    Decrement,
    Set(u8),
}

impl Route {
    const NONE: Self = Self {
        keep: [!0; 3],
        set: [0; 3],
        keep_in_key: [!0; 2],
        set_in_key: [0; 2],
        ttl: None,
        precedes_lookup: false,
    };

    #[allow(clippy::cast_possible_truncation)] // An address has 48 bits.
    fn set_address(&mut self, field: KeyField, value: u128, mask: u128) {
        let (value, mask) = (value & mask & field.all_ones(), mask & field.all_ones());
        let [values, masks] =
            [value, mask].map(|bits| (bits << if field == KeyField::EthDst { 80 } else { 32 }).to_be_bytes());
        for (word, (value, mask)) in values.as_chunks().0.iter().zip(masks.as_chunks().0).take(3).enumerate() {
            self.keep[word] &= !u32::from_ne_bytes(*mask);
            self.set[word] = self.set[word] & !u32::from_ne_bytes(*mask) | u32::from_ne_bytes(*value);
        }
        let (word, value, mask) = (field.word(), (value as u64) << field.shift(), (mask as u64) << field.shift());
        self.keep_in_key[word] &= !mask;
        self.set_in_key[word] = self.set_in_key[word] & !mask | value;
    }

    #[inline(always)]
    pub fn rewrite_addresses(&self, frame: &mut [u8]) {
        let Some(addresses) = frame.first_chunk_mut::<12>() else { return };
        for ((word, keep), set) in addresses.as_chunks_mut::<4>().0.iter_mut().zip(self.keep).zip(self.set) {
            *word = (u32::from_ne_bytes(*word) & keep | set).to_ne_bytes();
        }
    }

    /// For the key of an IP packet in an Ethernet frame.
    #[inline(always)]
    pub fn rewrite_key(&self, key: &mut FlowKey) {
        for ((word, keep), set) in key.words.iter_mut().zip(self.keep_in_key).zip(self.set_in_key) {
            *word = *word & keep | set;
        }
        match self.ttl {
            Some(TtlChange::Decrement) => key.set_ip_ttl(key.ip_ttl().wrapping_sub(1)),
            Some(TtlChange::Set(ttl)) => key.set_ip_ttl(ttl),
            None => {}
        }
    }
}

/// A branch names the step at which its list starts.
#[derive(Debug)]
#[repr(u8)]
pub(crate) enum Step {
    End,
    Output(PortId),
    /// An output that nothing follows.
    LastOutput(PortId),
    Route(Route),
    Retag(Retag),
    ClearConnection,
    Track {
        lookup: Lookup,
        /// Set if `lookup` is all that the action does, and the next step is this recirculation.
        recirculation: Option<u32>,
        action: Box<ConntrackAction>,
    },
    /// Nothing follows it, nor `PopTunnel`.
    Recirculate(u32),
    PopTunnel {
        kind: TunnelKind,
        port: PortId,
        erspan: Option<PortId>,
    },
    PushTunnel {
        header: Arc<TunnelHeader>,
        /// Set if the header is a usual one and only an output follows.
        template: Option<Box<HeaderTemplate>>,
    },
    Ipv4Address {
        offset: usize,
        value: u32,
        mask: u32,
    },
    Port {
        index: usize,
        value: u16,
        mask: u16,
    },
    /// Runs a list on a copy, with this chance in `u32::MAX`.
    Branch {
        probability: u32,
        start: u32,
    },
    CheckLength {
        len: usize,
        longer: u32,
        other: u32,
    },
    /// An action that gains nothing from compiling.
    Other(Action),
}

impl Program {
    pub fn compile(actions: &[Action]) -> Self {
        let mut compiler = Compiler { steps: Vec::with_capacity(actions.len() + 1), branches: Vec::new() };
        compiler.list(actions, !actions.iter().any(settles_fate));
        let steps = compiler.finish();
        Self { shape: shape_of(&steps), steps: steps.into(), actions: actions.into() }
    }

    pub fn sends_to(&self, port: PortId) -> bool {
        sends_to(&self.actions, port)
    }
}

fn nested(action: &Action) -> [&[Action]; 2] {
    match action {
        Action::Clone(actions) | Action::Sample { actions, .. } => [actions, &[]],
        Action::CheckLength { longer, other, .. } => [longer, other],
        _ => [&[], &[]],
    }
}

fn sends_to(actions: &[Action], wanted: PortId) -> bool {
    actions.iter().any(|action| match action {
        Action::Output(port) | Action::OutputTruncated { port, .. } => *port == wanted,
        Action::PopTunnel { port, erspan, .. } => *port == wanted || *erspan == Some(wanted),
        Action::OutputByHash { ports, .. } => ports.contains(&wanted),
        _ => nested(action).into_iter().any(|actions| sends_to(actions, wanted)),
    })
}

/// Whether the action sends the packet on, or counts it as dropped.
fn settles_fate(action: &Action) -> bool {
    use Action as A;
    match action {
        A::Output(_) | A::OutputTruncated { .. } | A::OutputByHash { .. } | A::Drop(_) => true,
        A::Recirculate(_) | A::PopTunnel { .. } => true,
        A::Punt { class, .. } => *class != crate::PuntClass::Sample,
        _ => nested(action).into_iter().flatten().any(settles_fate),
    }
}

struct Compiler<'a> {
    steps: Vec<Step>,
    /// The lists that branches name. Until `finish`, a branch has its list's place in this one.
    branches: Vec<&'a [Action]>,
}

// Values are narrowed to their field's width, and no list has 2^32 steps.
#[allow(clippy::cast_possible_truncation)]
impl<'a> Compiler<'a> {
    /// Adds a whole list. One that `drops` ends by counting the packet as dropped.
    fn list(&mut self, actions: &'a [Action], drops: bool) {
        let start = self.steps.len();
        self.actions(actions);
        self.steps.extend(drops.then_some(Step::Other(Action::Drop(DropReason::Pipeline))));
        self.steps.push(Step::End);
        // From the end, so that each step sees the final form of the next.
        for at in (start + 1..self.steps.len()).rev() {
            let (before, after) = self.steps.split_at_mut(at);
            match (&mut before[at - 1], &after[0]) {
                (&mut Step::Output(port), Step::End) => before[at - 1] = Step::LastOutput(port),
                (Step::Track { recirculation, action, .. }, &Step::Recirculate(id))
                    if !action.commit && !action.force =>
                {
                    *recirculation = Some(id)
                }
                (Step::PushTunnel { header, template }, Step::LastOutput(_)) => {
                    *template = HeaderTemplate::new(header).map(Box::new)
                }
                (Step::Route(route), next) => route.precedes_lookup = !matches!(next, Step::LastOutput(_)),
                _ => {}
            }
        }
    }

    fn finish(mut self) -> Vec<Step> {
        let mut starts = Vec::new();
        while let Some(&actions) = self.branches.get(starts.len()) {
            starts.push(self.steps.len() as u32);
            self.list(actions, false);
        }
        for step in &mut self.steps {
            match step {
                Step::Branch { start, .. } => *start = starts[*start as usize],
                Step::CheckLength { longer, other, .. } => {
                    (*longer, *other) = (starts[*longer as usize], starts[*other as usize]);
                }
                _ => {}
            }
        }
        self.steps
    }

    fn branch(&mut self, actions: &'a [Action]) -> u32 {
        self.branches.push(actions);
        self.branches.len() as u32 - 1
    }

    /// The last step if it is a route that `suits`, or else a new one.
    fn take_route(&mut self, suits: impl Fn(&Route) -> bool) -> Route {
        match self.steps.pop_if(|last| matches!(last, Step::Route(route) if suits(route))) {
            Some(Step::Route(earlier)) => earlier,
            _ => Route::NONE,
        }
    }

    fn actions(&mut self, actions: &'a [Action]) {
        for (index, action) in actions.iter().enumerate() {
            let is_last = index + 1 == actions.len();
            let step = match *action {
                Action::Output(port) => Step::Output(port),
                Action::DecrementTtl => Step::Route(Route {
                    ttl: Some(TtlChange::Decrement),
                    ..self.take_route(|route| route.ttl.is_none())
                }),
                Action::Set { field: KeyField::IpTtl, value, mask } if mask as u8 == !0 => {
                    Step::Route(Route { ttl: Some(TtlChange::Set(value as u8)), ..self.take_route(|_| true) })
                }
                Action::Set { field: field @ (KeyField::EthDst | KeyField::EthSrc), value, mask } => {
                    let mut route = self.take_route(|_| true);
                    route.set_address(field, value, mask);
                    Step::Route(route)
                }
                Action::Set { field: field @ (KeyField::Ipv4Src | KeyField::Ipv4Dst), value, mask } => {
                    let offset = if field == KeyField::Ipv4Src { 12 } else { 16 };
                    Step::Ipv4Address { offset, value: value as u32, mask: mask as u32 }
                }
                Action::Set { field: field @ (KeyField::L4Src | KeyField::L4Dst), value, mask } => {
                    Step::Port { index: usize::from(field == KeyField::L4Dst), value: value as u16, mask: mask as u16 }
                }
                Action::ClearConntrack => Step::ClearConnection,
                Action::Conntrack(ref action) => {
                    Step::Track { lookup: Lookup::of(action), recirculation: None, action: action.clone() }
                }
                Action::Recirculate(id) if is_last => Step::Recirculate(id),
                Action::PopTunnel { kind, port, erspan } if is_last => Step::PopTunnel { kind, port, erspan },
                Action::Recirculate(_) | Action::PopTunnel { .. } => {
                    Step::Branch { probability: u32::MAX, start: self.branch(std::slice::from_ref(action)) }
                }
                Action::PushTunnel(ref header) => Step::PushTunnel { header: Arc::clone(header), template: None },
                // Nothing follows that could see the original.
                Action::Clone(ref inner) if is_last => return self.actions(inner),
                Action::Clone(ref inner) => Step::Branch { probability: u32::MAX, start: self.branch(inner) },
                Action::Sample { probability, ref actions } => {
                    Step::Branch { probability, start: self.branch(actions) }
                }
                Action::CheckLength { len, ref longer, ref other } => {
                    Step::CheckLength { len: len as usize, longer: self.branch(longer), other: self.branch(other) }
                }
                _ => Retag::of(action).map_or_else(|| Step::Other(action.clone()), Step::Retag),
            };
            self.steps.push(step);
        }
    }
}

fn shape_of(steps: &[Step]) -> Shape {
    use Step::{End, LastOutput, Output};
    match *steps {
        [LastOutput(port), End] => Shape::Output(port),
        [Step::PushTunnel { template: Some(ref template), .. }, LastOutput(port), End] => {
            Shape::Encapsulate { template: template.clone(), port }
        }
        [Step::Other(Action::Meter(ref meter)), LastOutput(port), End] => Shape::Metered(Arc::clone(&meter.0), port),
        [Step::Retag(retag), LastOutput(port), End] => Shape::Retag(retag, port),
        [ref outputs @ .., End] => {
            let port = |step: &Step| if let Output(port) | LastOutput(port) = step { Some(*port) } else { None };
            outputs.iter().map(port).collect::<Option<_>>().map_or(Shape::General, Shape::Outputs)
        }
        _ => Shape::General,
    }
}
