//! Which protocols can carry which actions.

use super::{Action, Spelling, walk};
use crate::{Field, Protocols, Version};

/// The protocols in which `ovs-ofctl` would send the action itself, whatever is nested in it.
fn accepted(action: &Action) -> Protocols {
    use Action::*;
    match action {
        PushVlan(_) | CopyTtlIn | CopyTtlOut | ClearActions | WriteActions(_) => Protocols::since(Version::Of11),
        Meter(_) | Encap(_) | Decap(_) | DecNshTtl | PushPbb(_) | PopPbb => Protocols::since(Version::Of13),
        SetField(set) if set.clears_tag() && set.mask() == Field::VlanVid.all_ones() => {
            Protocols::of_version(Version::Of10) | Protocols::of_version(Version::Of11)
        }
        SetField(set) if set.spelling() == Spelling::SetField => set.field().protocols(),
        _ => Protocols::ANY,
    }
}

/// The protocols in which the action keeps its meaning.
fn exact(action: &Action) -> Protocols {
    match action {
        // OpenFlow 1.0 gets a resubmit.
        Action::GotoTable(_) => Protocols::since(Version::Of11),
        // It gets these fields' own actions, which have no mask.
        Action::SetField(set)
            if set.spelling() == Spelling::SetField
                && set.mask() != set.field().all_ones()
                && (set.field() == Field::VlanTci || super::families::has_own_action(set.field())) =>
        {
            Protocols::since(Version::Of11)
        }
        Action::SetField(_) => Protocols::ANY,
        _ => accepted(action),
    }
}

fn common(actions: &[Action], each: fn(&Action) -> Protocols) -> Protocols {
    let mut protocols = Protocols::ANY;
    walk(actions, &mut |action| protocols &= each(action));
    protocols
}

/// The protocols in which the actions may be sent.
pub fn protocols(actions: &[Action]) -> Protocols {
    common(actions, accepted) & final_goto(actions).map_or(Protocols::ANY, |(_, usable)| usable)
}

/// OpenFlow 1.0 sends `goto_table` as a resubmit, which nothing allows after `write_metadata`.
fn final_goto(actions: &[Action]) -> Option<(&Action, Protocols)> {
    let [.., Action::WriteMetadata { .. }, goto] = actions else { return None };
    Some((goto, Protocols::since(Version::Of11)))
}

/// The protocols in which every action is written as what it is, so that a dump shows them all rightly.
pub fn exact_protocols(actions: &[Action]) -> Protocols {
    common(actions, exact)
}

/// The first action that none of `allowed` can carry, and the protocols that can.
pub(crate) fn first_unsupported(actions: &[Action], allowed: Protocols) -> Option<(&Action, Protocols)> {
    let mut found = None;
    walk(actions, &mut |action| {
        if found.is_none() && (accepted(action) & allowed).is_empty() {
            found = Some((action, accepted(action)));
        }
    });
    found.or(final_goto(actions).filter(|goto| (goto.1 & allowed).is_empty()))
}
