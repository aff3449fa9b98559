//! Action sets, which the pipeline gathers and a group's bucket is. See ovs-actions(7).

use openflow::action::print_actions;
use openflow::{Action, PacketInReason, PortNo};
use smallvec::SmallVec;

use super::run::{Run, Scope, note};

/// A step of an action set, in the order of execution. Each holds one action, but `Set` holds any number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Meter,
    CopyTtlIn,
    PopVlan,
    PopPbb,
    PopMpls,
    Decap,
    Encap,
    PushMpls,
    PushPbb,
    PushVlan,
    CopyTtlOut,
    DecTtl,
    DecMplsTtl,
    DecNshTtl,
    Set,
    SetQueue,
    // Of the rest, only the first that is present runs.
    Group,
    Output,
    Resubmit,
    CtClear,
    Conntrack,
}

fn step(action: &Action) -> Option<Step> {
    Some(match action {
        Action::Meter(_) => Step::Meter,
        Action::CopyTtlIn => Step::CopyTtlIn,
        Action::PopVlan { .. } => Step::PopVlan,
        Action::PopPbb => Step::PopPbb,
        Action::PopMpls(_) => Step::PopMpls,
        Action::Decap(_) => Step::Decap,
        Action::Encap(_) => Step::Encap,
        Action::PushMpls(_) => Step::PushMpls,
        Action::PushPbb(_) => Step::PushPbb,
        Action::PushVlan(_) => Step::PushVlan,
        Action::CopyTtlOut => Step::CopyTtlOut,
        Action::DecTtl(_) => Step::DecTtl,
        Action::DecMplsTtl => Step::DecMplsTtl,
        Action::DecNshTtl => Step::DecNshTtl,
        Action::SetField(_)
        | Action::Move { .. }
        | Action::SetVlanVid(_)
        | Action::SetVlanPcp(_)
        | Action::SetL4Source { .. }
        | Action::SetL4Destination { .. } => Step::Set,
        Action::SetQueue(_) => Step::SetQueue,
        Action::Group(_) => Step::Group,
        Action::Output { .. } | Action::OutputTruncated { .. } => Step::Output,
        Action::Resubmit { .. } => Step::Resubmit,
        Action::CtClear => Step::CtClear,
        Action::Conntrack(_) => Step::Conntrack,
        _ => return None,
    })
}

/// Whether a bucket carries the action out.
pub(crate) fn runs_in_set(action: &Action) -> bool {
    step(action).is_some()
}

/// Actions in the order of execution.
#[derive(Clone, Default)]
pub(super) struct ActionSet<'a>(SmallVec<[(Step, &'a Action); 4]>);

impl<'a> ActionSet<'a> {
    pub fn of(actions: &'a [Action]) -> Self {
        let mut set = Self::default();
        actions.iter().for_each(|action| set.write(action));
        set
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn write(&mut self, action: &'a Action) {
        let Some(step) = step(action) else { return };
        let after = self.0.partition_point(|&(other, _)| other <= step);
        match self.0[..after].last_mut() {
            Some(earlier) if earlier.0 == step && step != Step::Set => earlier.1 = action,
            _ => self.0.insert(after, (step, action)),
        }
    }

    pub fn actions(&self) -> impl Iterator<Item = &'a Action> {
        self.0.iter().map(|&(_, action)| action)
    }

    /// The actions that run: none unless one sends the packet somewhere.
    fn effective(&self) -> &[(Step, &'a Action)] {
        let last = self.0.iter().position(|&(step, _)| step >= Step::Group);
        last.map_or(&[], |last| &self.0[..=last])
    }

    /// The value of the `actset_output` field.
    fn output(&self) -> PortNo {
        match self.effective().last() {
            Some(&(_, &Action::Output { port, .. } | &Action::OutputTruncated { port, .. })) => port,
            _ => PortNo::UNSET,
        }
    }
}

impl<'a> Run<'a> {
    pub fn write_actions(&mut self, actions: &'a [Action]) {
        for action in actions {
            if self.spend() {
                self.action_set.write(action);
            }
        }
        self.spend_bytes(self.action_set.bytes());
        self.packet.pipeline_mut().set_actset_output(self.action_set.output());
        self.note_action_set("is");
    }

    fn note_action_set(&mut self, verb: &str) {
        if self.action_set.is_empty() {
            note!(self, Detail, "action set {verb} empty");
        } else if self.trace.is_some() {
            let actions: Vec<_> = self.action_set.effective().iter().map(|&(_, action)| action.clone()).collect();
            let text = self.styled(|out, style| print_actions(&actions, out, style));
            note!(self, Detail, "action set {verb}: {text}");
        }
    }

    pub fn clear_actions(&mut self) {
        self.note_action_set("was");
        self.action_set = ActionSet::default();
        self.packet.pipeline_mut().set_actset_output(PortNo::UNSET);
    }

    /// Makes the actions of `set` the next to run.
    pub fn push_set(&mut self, set: &ActionSet<'a>, scope: Scope<'a>) {
        self.push_parts(set.effective().iter().rev().map(|&(_, action)| (std::slice::from_ref(action), scope)));
    }

    /// Empties the pipeline's action set and runs it. What its own lookups write there does not run.
    pub fn run_action_set(&mut self) {
        note!(self, Table, "--. Executing action set:");
        let mut scope = Scope { rule: None, ..self.scope.nested() };
        if scope.origin.reason == PacketInReason::Action {
            scope.origin.reason = PacketInReason::ActionSet;
        }
        let set = std::mem::take(&mut self.action_set);
        self.push_set(&set, scope);
        let owned = std::mem::replace(&mut self.owns_action_set, false);
        self.run_frames();
        self.owns_action_set = owned;
    }
}
