//! A persistent B-tree from fixed-length strings of words to rules.
//!
//! Keys are stored inline, so a search touches no rule. A key's last word is its rule's priority,
//! inverted so that rules with the same match are in order of falling priority. A change copies the
//! nodes on its path that another version shares, and edits the rest in place.

use std::sync::Arc;

/// Entries in a full node.
const FANOUT: usize = 64;
/// Entries by which a node's storage grows. Doubling would waste a third of a large table.
const GROWTH: usize = 8;

/// The last word of the key of a rule with `priority`.
pub(super) fn priority_word(priority: u32) -> u64 {
    u64::from(!priority)
}

/// The priority that `key` ends with.
pub(super) fn priority_of(key: &[u64]) -> u32 {
    !key.last().map_or(0, |&word| u32::try_from(word).unwrap_or(0))
}

#[derive(Clone)]
enum Items<R> {
    Rules(Vec<R>),
    Children(Vec<Arc<Node<R>>>),
}

#[derive(Clone)]
struct Node<R> {
    /// One key for each item: a rule's own, or the least one under a child.
    keys: Vec<u64>,
    items: Items<R>,
    max_priority: u32,
}

/// The tree. All keys have the same number of words, at least one.
#[derive(Clone)]
pub(super) struct Tree<R> {
    root: Node<R>,
    stride: usize,
}

/// A gap between two entries: the place where a key is or would be.
pub(super) struct Position<'a, R> {
    /// The keys of the leaf that holds the gap.
    pub keys: &'a [u64],
    pub rules: &'a [R],
    /// The entry after the gap; the leaf's length if that entry is in the next leaf.
    pub index: usize,
    /// The first key of the next leaf.
    pub next: Option<&'a [u64]>,
}

impl<R> Clone for Position<'_, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Position<'_, R> {}

fn insert_item<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(GROWTH.min(items.len() + 1));
    }
    items.insert(index, item);
}

fn split_half<T>(items: &mut Vec<T>, at: usize) -> Vec<T> {
    let upper = items.split_off(at);
    items.shrink_to_fit();
    upper
}

#[inline]
fn less(a: &[u64], b: &[u64]) -> bool {
    a.iter().zip(b).find(|(a, b)| a != b).is_some_and(|(a, b)| a < b)
}

impl<R: Clone> Node<R> {
    fn empty() -> Self {
        Node { keys: Vec::new(), items: Items::Rules(Vec::new()), max_priority: 0 }
    }

    fn len(&self) -> usize {
        match &self.items {
            Items::Rules(rules) => rules.len(),
            Items::Children(children) => children.len(),
        }
    }

    #[inline]
    fn key(&self, index: usize, stride: usize) -> Option<&[u64]> {
        self.keys.get(index * stride..(index + 1) * stride)
    }

    /// How many of the node's keys are less than `key`.
    #[inline]
    fn rank(&self, key: &[u64]) -> usize {
        let (mut base, mut size) = (0, self.len());
        let below = |index: usize| less(&self.keys[index * key.len()..][..key.len()], key);
        while size > 1 {
            let half = size / 2;
            base = std::hint::select_unpredictable(below(base + half), base + half, base);
            size -= half;
        }
        base + usize::from(size == 1 && below(base))
    }

    /// The child under which `key` belongs.
    #[inline]
    fn child_for(&self, key: &[u64]) -> usize {
        let rank = self.rank(key);
        if self.key(rank, key.len()).is_some_and(|found| !less(key, found)) { rank } else { rank.saturating_sub(1) }
    }

    fn insert_key(&mut self, index: usize, key: &[u64]) {
        if self.keys.capacity() - self.keys.len() < key.len() {
            self.keys.reserve_exact((GROWTH * key.len()).min(self.keys.len() + key.len()));
        }
        self.keys.extend_from_slice(key);
        self.keys[index * key.len()..].rotate_right(key.len());
    }

    fn recount_priority(&mut self, stride: usize) {
        let highest = match &self.items {
            Items::Rules(_) => self.keys.chunks_exact(stride).map(priority_of).max(),
            Items::Children(children) => children.iter().map(|child| child.max_priority).max(),
        };
        self.max_priority = highest.unwrap_or(0);
    }

    /// Gives away the upper half of an overfull node.
    fn split(&mut self, stride: usize) -> Option<Self> {
        if self.len() <= FANOUT {
            return None;
        }
        let at = self.len() / 2;
        let items = match &mut self.items {
            Items::Rules(rules) => Items::Rules(split_half(rules, at)),
            Items::Children(children) => Items::Children(split_half(children, at)),
        };
        let mut upper = Node { keys: split_half(&mut self.keys, at * stride), items, max_priority: 0 };
        upper.recount_priority(stride);
        self.recount_priority(stride);
        Some(upper)
    }

    /// Appends the next node of the same level.
    fn merge(&mut self, next: Self) {
        self.keys.extend(next.keys);
        self.max_priority = self.max_priority.max(next.max_priority);
        match (&mut self.items, next.items) {
            (Items::Rules(rules), Items::Rules(more)) => rules.extend(more),
            (Items::Children(children), Items::Children(more)) => children.extend(more),
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    fn insert(&mut self, key: &[u64], rule: R) -> Option<R> {
        let stride = key.len();
        self.max_priority = self.max_priority.max(priority_of(key));
        let is_leaf = matches!(self.items, Items::Rules(_));
        let index = if is_leaf { self.rank(key) } else { self.child_for(key) };
        let present = self.key(index, stride) == Some(key);
        match &mut self.items {
            Items::Rules(rules) if present => Some(std::mem::replace(&mut rules[index], rule)),
            Items::Rules(rules) => {
                insert_item(rules, index, rule);
                self.insert_key(index, key);
                None
            }
            Items::Children(children) => {
                let child = Arc::make_mut(&mut children[index]);
                let replaced = child.insert(key, rule);
                self.keys[index * stride..][..stride].copy_from_slice(&child.keys[..stride]);
                if let Some(upper) = child.split(stride) {
                    let upper = Arc::new(upper);
                    insert_item(children, index + 1, Arc::clone(&upper));
                    self.insert_key(index + 1, &upper.keys[..stride]);
                }
                replaced
            }
        }
    }

    fn remove(&mut self, key: &[u64]) -> Option<R> {
        let stride = key.len();
        let index = self.child_for(key);
        let present = self.key(index, stride) == Some(key);
        let (removed, vacated) = match &mut self.items {
            Items::Rules(rules) => (present.then(|| rules.remove(index))?, Some(index)),
            Items::Children(children) => {
                let child = Arc::make_mut(&mut children[index]);
                let removed = child.remove(key)?;
                if let Some(least) = child.key(0, stride) {
                    self.keys[index * stride..][..stride].copy_from_slice(least);
                }
                (removed, Self::compact(children, index))
            }
        };
        if let Some(index) = vacated {
            self.keys.drain(index * stride..(index + 1) * stride);
        }
        if priority_of(key) == self.max_priority {
            self.recount_priority(stride);
        }
        Some(removed)
    }

    /// Drops the child at `index` if it is empty, or merges it with a neighbour if both are small.
    /// Returns the index that went away.
    fn compact(children: &mut Vec<Arc<Self>>, index: usize) -> Option<usize> {
        if children[index].len() == 0 {
            children.remove(index);
            return Some(index);
        }
        let upper = index.max(1);
        if children.get(upper)?.len() + children[upper - 1].len() > FANOUT / 2 {
            return None;
        }
        let next = Arc::unwrap_or_clone(children.remove(upper));
        Arc::make_mut(&mut children[upper - 1]).merge(next);
        Some(upper)
    }
}

impl<R: Clone> Tree<R> {
    /// An empty tree for keys of `stride` words.
    pub fn new(stride: usize) -> Self {
        Tree { root: Node::empty(), stride }
    }

    pub fn max_priority(&self) -> u32 {
        self.root.max_priority
    }

    /// Whether one leaf holds every entry.
    pub fn is_flat(&self) -> bool {
        matches!(self.root.items, Items::Rules(_))
    }

    /// Adds `rule`, and returns the one that had the same key.
    pub fn insert(&mut self, key: &[u64], rule: R) -> Option<R> {
        let replaced = self.root.insert(key, rule);
        if let Some(upper) = self.root.split(self.stride) {
            let lower = std::mem::replace(&mut self.root, Node::empty());
            self.root = Node {
                keys: [&lower.keys[..self.stride], &upper.keys[..self.stride]].concat(),
                max_priority: lower.max_priority.max(upper.max_priority),
                items: Items::Children(vec![Arc::new(lower), Arc::new(upper)]),
            };
        }
        replaced
    }

    pub fn remove(&mut self, key: &[u64]) -> Option<R> {
        let removed = self.root.remove(key);
        while let Items::Children(children) = &mut self.root.items
            && children.len() <= 1
        {
            self.root = children.pop().map_or_else(Node::empty, Arc::unwrap_or_clone);
        }
        removed
    }

    /// The gap before the least key that is not less than `key`.
    #[inline]
    pub fn seek(&self, key: &[u64]) -> Position<'_, R> {
        let (mut node, mut next) = (&self.root, None);
        loop {
            match &node.items {
                Items::Rules(rules) => return Position { keys: &node.keys, rules, index: node.rank(key), next },
                Items::Children(children) => {
                    let index = node.child_for(key);
                    next = node.key(index + 1, self.stride).or(next);
                    node = &children[index];
                }
            }
        }
    }

    /// The entries after `position`, in order.
    #[inline]
    pub fn after<'a>(&'a self, mut position: Position<'a, R>) -> impl Iterator<Item = (&'a [u64], &'a R)> {
        std::iter::from_fn(move || {
            if position.index == position.rules.len() {
                position = self.seek(position.next?);
            }
            let index = position.index;
            position.index += 1;
            Some((&position.keys[index * self.stride..][..self.stride], &position.rules[index]))
        })
    }
}
