//! Group syntax.

use hashbrown::HashSet;

use super::{after, end, first_word};
use crate::action::{parse_actions, protocols};
use crate::message::{Bucket, BucketPosition, Group, GroupCommand, GroupMod, GroupType, MAX_BUCKET_ID, Selection};
use crate::text::{KeyValue, KeyValues, parse_number, parse_ranged};
use crate::{Field, GroupId, Names, ParseError, PortNo, Protocols, Version};

const KEYWORDS: [&str; 7] =
    ["group_id", "type", "command_bucket_id", "selection_method", "selection_method_param", "fields", "bucket"];
/// A bucket's ID until one is chosen for it.
const UNNUMBERED: u32 = u32::MAX;

/// The items before the buckets, each still as text.
#[derive(Default)]
struct Head<'a> {
    id: Option<&'a str>,
    kind: Option<&'a str>,
    position: Option<&'a str>,
    method: Option<&'a str>,
    parameter: Option<&'a str>,
    fields: Option<&'a str>,
    buckets: Option<&'a str>,
}

impl<'a> Head<'a> {
    fn split(text: &'a str) -> Result<Self, ParseError> {
        let mut head = Self::default();
        for KeyValue { key, value } in KeyValues::new(text) {
            *match key {
                "group_id" => &mut head.id,
                "type" => &mut head.kind,
                "command_bucket_id" => &mut head.position,
                "selection_method" => &mut head.method,
                "selection_method_param" => &mut head.parameter,
                "fields" => &mut head.fields,
                "bucket" => return Ok(Self { buckets: Some(after(text, key)), ..head }),
                _ => return Err(ParseError::unknown(key, "keyword", KEYWORDS)),
            } = Some(value);
        }
        Ok(head)
    }

    fn selection(&self, kind: GroupType, names: &Names) -> Result<Selection, ParseError> {
        let parameter = self.parameter.map_or(Ok(0), |text| parse_number(text, "selection_method_param"))?;
        match (self.method.filter(|method| !method.is_empty()), self.fields) {
            (Some(method), _) if kind != GroupType::Select => {
                Err(ParseError::at(method, "only a select group has a selection method").suggest("use type=select"))
            }
            (Some("hash"), fields) => {
                Ok(Selection::Hash { basis: parameter, fields: parse_fields(fields.unwrap_or_default(), names)? })
            }
            (_, Some(fields)) => Err(ParseError::at(fields, "fields need selection_method=hash")),
            (Some("dp_hash"), None) => Ok(Selection::DpHash { parameter }),
            (Some(method), None) => Err(ParseError::unknown(method, "selection method", ["hash", "dp_hash"])),
            (None, None) => match self.parameter {
                Some(text) => Err(ParseError::at(text, "selection_method_param needs a selection_method")),
                None => Ok(Selection::Default),
            },
        }
    }
}

impl GroupMod {
    /// `group_id=1,type=all,bucket=output:1`. With no `command`, the text may start with one; the position within an
    /// insertion's or a removal's `command` comes from the text. Also gives the protocols that can carry the change.
    pub fn parse(text: &str, command: Option<GroupCommand>, names: &Names) -> Result<(Self, Protocols), ParseError> {
        use GroupCommand::{Add, AddOrModify, Delete, InsertBuckets, Modify, RemoveBuckets};
        let (command, text) = match (command, first_word(text)) {
            (Some(command), _) => (command, text),
            (None, ("add", rest)) => (Add, rest),
            (None, ("modify", rest)) => (Modify, rest),
            (None, ("add_or_mod", rest)) => (AddOrModify, rest),
            (None, ("delete", rest)) => (Delete, rest),
            (None, ("insert_bucket", rest)) => (InsertBuckets(BucketPosition::All), rest),
            (None, ("remove_bucket", rest)) => (RemoveBuckets(BucketPosition::All), rest),
            (None, _) => (Add, text),
        };
        let head = Head::split(text)?;
        let (defines, moves_buckets) =
            (matches!(command, Add | Modify | AddOrModify), matches!(command, InsertBuckets(_) | RemoveBuckets(_)));
        let permitted = [
            ("type", head.kind, defines),
            ("command_bucket_id", head.position, moves_buckets),
            ("bucket", head.buckets, defines || matches!(command, InsertBuckets(_))),
        ];
        for (name, item, permitted) in permitted {
            if let Some(item) = item.filter(|_| !permitted) {
                return Err(ParseError::at(item, format!("this command takes no {name}")));
            }
        }
        let missing = |what, remedy| ParseError::at(text, format!("{what} is missing")).suggest(remedy);
        let id = match head.id {
            Some(id) => GroupId::parse(id)?,
            None if command == Delete => GroupId::ALL,
            None => return Err(missing("the group's number", "start with group_id=1")),
        };
        let kind = match head.kind {
            Some(kind) => parse_type(kind)?,
            None if defines => return Err(missing("the group's type", "add type=all, select, indirect or ff")),
            None => GroupType::All,
        };
        let command = match (command, head.position.map(parse_position).transpose()?) {
            (InsertBuckets(_), None | Some(BucketPosition::All)) => {
                return Err(missing("the place to insert", "add command_bucket_id=first, last or a bucket's ID"));
            }
            (InsertBuckets(_), Some(position)) => InsertBuckets(position),
            (RemoveBuckets(_), position) => RemoveBuckets(position.unwrap_or(BucketPosition::All)),
            _ => command,
        };
        let selection = head.selection(kind, names)?;
        let buckets =
            head.buckets.map_or(Ok(Vec::new()), |text| parse_buckets(text, defines.then_some(kind), names))?;
        let usable = if moves_buckets { with_bucket_ids() } else { Protocols::ANY };
        let usable = buckets.iter().fold(usable, |usable, bucket| usable & protocols(&bucket.actions));
        Ok((Self { command, group: Group { id, kind, selection, buckets } }, usable))
    }
}

impl Group {
    /// The protocols that keep the selection method and the buckets' IDs. The others send the group without them.
    pub fn exact_protocols(&self) -> Protocols {
        let in_order = self.buckets.iter().zip(0..).all(|(bucket, position)| bucket.id == position);
        let base = if in_order && self.selection == Selection::Default { Protocols::ANY } else { with_bucket_ids() };
        self.buckets.iter().fold(base, |exact, bucket| exact & crate::action::exact_protocols(&bucket.actions))
    }
}

fn with_bucket_ids() -> Protocols {
    Protocols::of_version(Version::Of10) | Protocols::since(Version::Of15)
}

impl GroupId {
    /// A group's number, or `all`.
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        if text.eq_ignore_ascii_case("all") || parse_number(text, "group") == Ok(GroupId::ALL.0) {
            return Ok(GroupId::ALL);
        }
        parse_ranged(text, "group", 0, GroupId::MAX.0).map(GroupId)
    }
}

fn parse_type(text: &str) -> Result<GroupType, ParseError> {
    let name = if text == "fast_failover" { "ff" } else { text };
    GroupType::ALL.into_iter().find(|kind| kind.name() == name).ok_or_else(|| {
        ParseError::at(text, format!("unknown group type \"{text}\"")).suggest("use all, select, indirect or ff")
    })
}

fn parse_position(text: &str) -> Result<BucketPosition, ParseError> {
    match text {
        "first" => Ok(BucketPosition::First),
        "last" => Ok(BucketPosition::Last),
        "all" => Ok(BucketPosition::All),
        _ => parse_ranged(text, "command_bucket_id", 0, MAX_BUCKET_ID).map(BucketPosition::Id),
    }
}

/// `ip_src=255.255.0.0,tcp_dst`: fields, each with an optional mask.
fn parse_fields(text: &str, names: &Names) -> Result<Vec<(Field, u128)>, ParseError> {
    let mut fields = Vec::new();
    for KeyValue { key, value } in KeyValues::new(text) {
        let field = Field::from_name(key).ok_or_else(|| ParseError::unknown(key, "field", Field::names()))?;
        let (mask, slash) =
            if value.is_empty() { (field.all_ones(), field.all_ones()) } else { field.parse_value(value, names)? };
        if fields.iter().any(|&(earlier, _)| earlier == field) {
            return Err(ParseError::at(key, format!("{key} is listed twice")));
        } else if field.tunnel_option().is_some() || field.header(Version::Of15, false).is_none() {
            return Err(ParseError::at(key, format!("a group cannot hash {key}")));
        } else if mask == 0 || slash != field.all_ones() {
            return Err(ParseError::at(value, "the value here is a mask").suggest("give some bits, and no slash"));
        }
        fields.push((field, mask));
    }
    fields.sort_unstable();
    Ok(fields)
}

/// `kind` is unknown for an insertion.
fn parse_buckets(text: &str, kind: Option<GroupType>, names: &Names) -> Result<Vec<Bucket>, ParseError> {
    let (mut buckets, mut taken) = (Vec::new(), HashSet::new());
    for text in text.split("bucket=") {
        let bucket = parse_bucket(text, kind, names)?;
        // A repeated ID is the switch's to refuse, since some versions do not send IDs.
        taken.insert(bucket.id);
        if kind == Some(GroupType::Indirect) && !buckets.is_empty() {
            return Err(ParseError::at(text, "an indirect group has one bucket").suggest("use type=all for several"));
        }
        buckets.push(bucket);
    }
    let free = (0..).filter(|id| !taken.contains(id));
    buckets.iter_mut().filter(|bucket| bucket.id == UNNUMBERED).zip(free).for_each(|(bucket, id)| bucket.id = id);
    Ok(buckets)
}

fn parse_bucket(text: &str, kind: Option<GroupType>, names: &Names) -> Result<Bucket, ParseError> {
    let mut bucket = Bucket { id: UNNUMBERED, weight: (kind == Some(GroupType::Select)).into(), ..Bucket::default() };
    let (mut items, mut actions) = (KeyValues::new(text), Vec::new());
    loop {
        let start = items.rest();
        let Some(KeyValue { key, value }) = items.next() else { break };
        let whole = start[..start.len() - items.rest().len()].trim_end_matches([',', ' ', '\t']);
        match key {
            "weight" => {
                bucket.weight = parse_number(value, key)?;
                if bucket.weight != 0 && kind.is_some_and(|kind| kind != GroupType::Select) {
                    return Err(ParseError::at(key, "only a select group's buckets have weights"));
                }
            }
            "watch_port" => {
                let port = names.parse_port(value)?;
                if port.is_reserved() && !matches!(port, PortNo::ANY | PortNo::CONTROLLER) {
                    return Err(ParseError::at(value, format!("port {value} cannot be watched")));
                }
                bucket.watch_port = (port != PortNo::ANY).then_some(port);
            }
            "watch_group" => bucket.watch_group = Some(GroupId(parse_ranged(value, key, 0, GroupId::MAX.0)?)),
            "bucket_id" => bucket.id = parse_ranged(value, key, 0, MAX_BUCKET_ID)?,
            "action" | "actions" => actions.push(after(whole, key)),
            _ => actions.push(whole),
        }
    }
    if actions.is_empty() {
        return Err(
            ParseError::at(end(text), "this bucket has no actions").suggest("write actions=drop if it should drop")
        );
    }
    // The joined list is no slice of the line, so an error is located by parsing its pieces.
    bucket.actions = parse_actions(&actions.join(","), names)
        .map_err(|error| actions.iter().find_map(|piece| parse_actions(piece, names).err()).unwrap_or(error))?;
    Ok(bucket)
}
