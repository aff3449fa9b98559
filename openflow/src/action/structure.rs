//! Which actions may stand where, whatever the match: the order of instructions, and what can nest in what.

use super::{Action, Fault};
use crate::{Error, Field, Version};

/// Where a list of actions stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Context {
    /// A flow's instructions.
    Flow,
    /// A packet-out or a bucket.
    List,
    Clone,
    /// `write_actions`.
    Set,
    Conntrack {
        commit: bool,
    },
}

/// The instructions, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Meter,
    Apply,
    Clear,
    Write,
    Metadata,
    Goto,
}

pub(super) fn stage(action: &Action) -> Stage {
    match action {
        Action::Meter(_) => Stage::Meter,
        Action::ClearActions => Stage::Clear,
        Action::WriteActions(_) => Stage::Write,
        Action::WriteMetadata { .. } => Stage::Metadata,
        Action::GotoTable(_) => Stage::Goto,
        _ => Stage::Apply,
    }
}

pub(super) fn verify(actions: &[Action], context: Context, version: Version) -> Result<(), Fault> {
    let mut previous = None;
    for (index, action) in actions.iter().enumerate() {
        let fault = |error, reason| Err(Fault { index, ..Fault::new(error, reason) });
        if let Some((error, reason)) = misplaced(action, context, version) {
            return fault(error, reason);
        }
        let inner = match action {
            Action::Conntrack(conntrack) => Context::Conntrack { commit: conntrack.commit },
            Action::WriteActions(_) => Context::Set,
            _ => Context::Clone,
        };
        verify(action.nested(), inner, version).map_err(|fault| Fault { index, ..fault })?;
        // OpenFlow 1.5 made the meter an action like any other.
        let stage = stage(action).max(if version >= Version::Of15 { Stage::Apply } else { Stage::Meter });
        if previous > Some(stage) || previous == Some(stage) && stage != Stage::Apply {
            let order = "is out of order: a flow has at most one meter, then its actions, then at most one each of \
                clear_actions, write_actions, write_metadata and goto_table";
            return fault(Error::OFPBAC_UNSUPPORTED_ORDER, order);
        } else if stage != Stage::Apply && context != Context::Flow {
            return fault(
                Error::OFPBIC_UNSUP_INST,
                "has an instruction where only actions can be: move it to the flow itself",
            );
        }
        previous = Some(stage);
    }
    let is_conjunction = |action: &Action| matches!(action, Action::Conjunction { .. });
    if actions.iter().any(is_conjunction)
        && let Some(index) =
            actions.iter().position(|action| !is_conjunction(action) && !matches!(action, Action::Note(_)))
    {
        let reason = "cannot be beside conjunction, as only note can: move it to the flow that matches conj_id";
        return Err(Fault { index, ..Fault::new(Error::NXBAC_BAD_CONJUNCTION, reason) });
    }
    Ok(())
}

fn misplaced(action: &Action, context: Context, version: Version) -> Option<(Error, &'static str)> {
    let written = match action {
        Action::SetField(set) => Some(set.field()),
        Action::Move { destination, .. } => Some(destination.field),
        _ => None,
    };
    let marks_connection = matches!(written, Some(Field::CtMark | Field::CtLabel));
    Some(match (context, action) {
        (Context::Conntrack { commit }, Action::Nat(nat)) if commit || nat.direction.is_none() => return None,
        (Context::Conntrack { commit: true }, _) if marks_connection => return None,
        (Context::Conntrack { .. }, _) if marks_connection || matches!(action, Action::Nat(_)) => {
            (Error::OFPBAC_BAD_ARGUMENT, "changes a connection without committing it: add \"commit\"")
        }
        (Context::Conntrack { .. }, _) => (Error::OFPBAC_BAD_ARGUMENT, "can only set ct_mark and ct_label in exec"),
        (Context::Set, _) if !action.is_allowed_in_set() => (
            Error::OFPBAC_BAD_TYPE,
            "has an action that an action set cannot hold: apply it directly, or resubmit to it",
        ),
        _ if marks_connection => {
            (Error::OFPBAC_BAD_SET_ARGUMENT, "sets ct_mark or ct_label: put it in ct(commit,exec(...))")
        }
        (_, Action::Nat(_)) => (Error::OFPBAC_BAD_SET_ARGUMENT, "has nat on its own: put it in ct(...)"),
        (Context::Clone, Action::Meter(_)) if version < Version::Of15 => {
            (Error::OFPBAC_BAD_ARGUMENT, "has a meter inside it: put the meter first in the flow")
        }
        _ => return None,
    })
}
