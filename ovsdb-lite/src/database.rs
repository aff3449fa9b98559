//! A daemon's database: served from a file, or mirrored from another server.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use problems::Problems;
use resources::Waker;
use transport::{Endpoint, Link, SocketOptions, Timers, Tls};
use uuid::Uuid;

use crate::changes::Writes;
use crate::memory::RowCosts;
use crate::replica::Replica;
use crate::server::{OWNER, Server};
use crate::storage::Storage;
use crate::store::Store;
use crate::writer::Writer;
use crate::{Change, Datum, Error, OpenError, Remote, RemoteStatus, Row, Schema};

/// Events fetched with one system call.
const EVENT_BATCH: usize = 64;

#[derive(Debug)]
enum Backend {
    BuiltIn(Box<Server>),
    External(Box<Replica>),
}

/// The rows, their changes, and a way to write status back.
///
/// Register [`as_raw_fd`](AsRawFd::as_raw_fd) for reading. When it is ready or [`deadline`](Self::deadline)
/// passes: [`run`](Self::run), apply [`take_changes`](Self::take_changes), [`set`](Self::set) status columns and
/// [`commit`](Self::commit).
#[derive(Debug)]
pub struct Database {
    poll: Poll,
    backend: Backend,
    writes: Writes,
    /// Whether anything has been set since the last commit, to a new value or not.
    has_set: bool,
    holds_rows: bool,
    /// What was wrong with the file, until a user has had it compacted.
    damage: Problems,
}

/// A compaction that was asked for. The database's descriptor has an event when it ends.
#[derive(Debug)]
pub struct Compaction(mpsc::Receiver<Result<(), Error>>);

impl Compaction {
    /// How it ended, once it has.
    pub fn poll(&self) -> Option<Result<(), Error>> {
        self.0.try_recv().ok()
    }
}

/// A poll, another handle on it, and a waker that it watches.
fn new_poll() -> io::Result<(Poll, Registry, Waker)> {
    let (poll, waker) = (Poll::new()?, Waker::new()?);
    let registry = poll.registry().try_clone()?;
    registry.register(&mut SourceFd(&waker.as_raw_fd()), OWNER, Interest::READABLE)?;
    Ok((poll, registry, waker))
}

impl Database {
    /// Serves the file at `path`, which is created with `schema` if absent. A root table of at most one row gets
    /// that row. Nothing listens until [`set_remotes`](Self::set_remotes).
    pub fn open(path: &Path, schema: &Schema, now: Instant) -> Result<Self, OpenError> {
        let (poll, registry, waker) = new_poll().map_err(|source| OpenError::Io { path: path.into(), source })?;
        let (storage, store, damage) = Storage::open(path, schema)?;
        let writer = Writer::new(storage, store, now)
            .map_err(|error| OpenError::Unusable { path: path.into(), reason: error.to_string() })?;
        let server = Server::new(writer, registry, waker, now);
        Ok(Self {
            poll,
            backend: Backend::BuiltIn(server.into()),
            writes: Writes::new(),
            has_set: false,
            holds_rows: false,
            damage,
        })
    }

    /// Mirrors the database of `schema`'s name at `endpoint`, once this client holds `lock`. While the server is
    /// away the rows stay as they were.
    pub fn connect(
        endpoint: Endpoint,
        options: SocketOptions,
        schema: &Schema,
        lock: Option<&str>,
        now: Instant,
    ) -> io::Result<Self> {
        let (poll, registry, waker) = new_poll()?;
        // Trying a local socket costs nothing, and its peer cannot vanish unnoticed.
        let local = Timers { max_backoff: Duration::from_secs(1), probe_interval: None };
        let timers = if endpoint.is_unix() { local } else { Timers::default() };
        let link = Link::outgoing(endpoint, options, timers, Token(0), now);
        let replica = Replica::new(link, registry, waker, schema.clone(), lock);
        Ok(Self {
            poll,
            backend: Backend::External(replica.into()),
            writes: Writes::new(),
            has_set: false,
            holds_rows: false,
            damage: Problems::default(),
        })
    }

    fn store(&self) -> &Store {
        match &self.backend {
            Backend::BuiltIn(server) => server.store(),
            Backend::External(replica) => &replica.view,
        }
    }

    fn server(&self) -> Option<&Server> {
        if let Backend::BuiltIn(server) = &self.backend { Some(server) } else { None }
    }

    pub fn is_built_in(&self) -> bool {
        self.server().is_some()
    }

    /// Whether the rows have been read. Until then an external database looks empty.
    pub fn has_loaded(&self) -> bool {
        !matches!(&self.backend, Backend::External(replica) if !replica.has_loaded)
    }

    /// The schema in use, which may be newer than the one asked for.
    pub fn schema(&self) -> &Schema {
        &self.store().schema
    }

    /// Does a bounded amount of I/O, without waiting for a peer or the disk.
    pub fn run(&mut self, now: Instant) {
        let (mut events, mut tokens) = (Events::with_capacity(EVENT_BATCH), Vec::new());
        while self.poll.poll(&mut events, Some(Duration::ZERO)).is_ok() {
            tokens.extend(events.iter().map(|event| event.token()));
            if events.iter().count() < EVENT_BATCH {
                break;
            }
        }
        match &mut self.backend {
            Backend::BuiltIn(server) => server.run(&tokens, self.holds_rows, now),
            Backend::External(_) if self.holds_rows => {}
            Backend::External(replica) => replica.run(now),
        }
    }

    /// While this is set, `run` shows nobody's changes, and transactions are not answered. Call `run` after clearing it.
    pub fn hold_rows(&mut self, holds: bool) {
        self.holds_rows = holds;
    }

    /// When `run` has work even without an event. It may be in the past.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.backend {
            Backend::BuiltIn(server) => server.deadline(),
            Backend::External(replica) => replica.deadline().filter(|_| !self.holds_rows),
        }
    }

    pub fn row(&self, table: &str, uuid: Uuid) -> Option<&Row> {
        self.store().get(self.schema().position(table)?, uuid)
    }

    /// A table's rows, in no order.
    pub fn rows<'a>(&'a self, table: &str) -> impl Iterator<Item = &'a Row> + use<'a> {
        self.schema().position(table).into_iter().flat_map(|table| self.store().tables[table].rows.values())
    }

    /// A row with this value in this column. Where the schema has an index, as on names, there is no scan.
    pub fn find(&self, table: &str, column: &str, value: impl Into<Datum>) -> Option<&Row> {
        let (position, value) = (self.schema().position(table)?, value.into());
        let column = self.schema().tables[position].position(column)?;
        self.store()
            .look_up(position, column, &value)
            .unwrap_or_else(|| self.rows(table).find(|row| *row.at(column) == value))
    }

    /// What others have changed since the last call, one entry a row, sorted by table. The first call lists every
    /// row as inserted.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let unread = match &mut self.backend {
            Backend::BuiltIn(server) => &mut server.unread,
            Backend::External(replica) => &mut replica.unread,
        };
        std::mem::take(unread).into_changes().collect()
    }

    /// Writes a column at the next [`commit`](Self::commit). An unchanged value, a vanished row and a column that
    /// the schema lacks are skipped.
    pub fn set(&mut self, table: &str, uuid: Uuid, column: &str, value: impl Into<Datum>) {
        self.has_set = true;
        let Some(row) = self.row(table, uuid) else { return };
        let (Some(position), value) = (row.table().position(column), value.into()) else { return };
        if *row.at(position) == value {
            if !self.writes.is_empty() {
                self.writes.get_mut(&(table.into(), uuid)).map(|values| values.remove(column));
            }
        } else if let Err(error) = row.table().columns[position].kind.check(&value) {
            log::warn!("cannot write {table} column {column}: {}", error.details);
        } else {
            self.writes.entry((table.into(), uuid)).or_default().insert(column.into(), value);
        }
    }

    /// Sets or removes one key of a map of strings, keeping the others.
    pub fn set_key(&mut self, table: &str, uuid: Uuid, column: &str, key: &str, value: Option<&str>) {
        let pending = self.writes.get(&(table.into(), uuid)).and_then(|values| values.get(column));
        let Some(map) = pending.or_else(|| Some(self.row(table, uuid)?.get(column))) else { return };
        let map = map.without(&key.into()).union(&Datum::map(value.map(|value| (key, value))));
        self.set(table, uuid, column, map);
    }

    /// Makes the values set visible here and to clients. They do not come back from `take_changes`, and this
    /// does not wait for the disk or the server.
    pub fn commit(&mut self) {
        let (writes, has_set) = (std::mem::take(&mut self.writes), std::mem::take(&mut self.has_set));
        match &mut self.backend {
            _ if writes.is_empty() => coverage::Event::StatusUnchanged.add(has_set.into()),
            Backend::BuiltIn(server) => server.write(writes),
            Backend::External(replica) => replica.write(writes),
        }
    }

    /// Makes the built-in server listen on, or connect to, exactly these. A failure shows at once in
    /// [`remote_status`](Self::remote_status), and is retried.
    pub fn set_remotes(&mut self, remotes: &[Remote], now: Instant) {
        if let Backend::BuiltIn(server) = &mut self.backend {
            server.set_remotes(remotes, now);
        }
    }

    /// Holds a lock for the owner from now on. An external server is connected to anew for it.
    pub fn hold_lock(&mut self, name: &str) {
        match &mut self.backend {
            Backend::BuiltIn(server) => server.hold_lock(name),
            Backend::External(replica) => replica.hold_lock(name),
        }
    }

    /// Says how many bytes the owner needs for each row of these tables. They are drawn from the memory budget with
    /// the row, so that what the owner could not carry out is refused.
    pub fn set_row_costs(&mut self, costs: &'static [(&'static str, usize)]) {
        match &mut self.backend {
            Backend::BuiltIn(server) => server.set_row_costs(RowCosts(costs)),
            Backend::External(replica) => replica.row_costs = RowCosts(costs),
        }
    }

    /// Why the built-in server's file takes no changes.
    pub fn write_fault(&self) -> Option<&str> {
        self.server()?.write_fault()
    }

    /// Ends the built-in server's connections. Those that it made itself start again.
    pub fn disconnect_clients(&mut self) {
        if let Backend::BuiltIn(server) = &mut self.backend {
            server.disconnect_clients();
        }
    }

    /// The keys for the built-in server's `ssl:` and `pssl:` remotes.
    pub fn set_tls(&mut self, tls: Option<Tls>, now: Instant) {
        if let Backend::BuiltIn(server) = &mut self.backend {
            server.set_tls(tls, now);
        }
    }

    /// The state of one of the built-in server's remotes.
    pub fn remote_status(&self, target: &str, now: Instant) -> Option<RemoteStatus> {
        self.server()?.remote_status(target, now)
    }

    /// The built-in server's connections.
    pub fn client_count(&self) -> usize {
        self.server().map_or(0, Server::client_count)
    }

    /// Starts rewriting the built-in server's file at its smallest.
    pub fn compact(&mut self) -> Compaction {
        let (sender, receiver) = mpsc::channel();
        self.damage.clear();
        match &mut self.backend {
            Backend::BuiltIn(server) => server.compact(sender),
            Backend::External(_) => {
                let _ = sender.send(Err(Error::new("not supported", "the database belongs to an external server")));
            }
        }
        Compaction(receiver)
    }

    /// As [`finish_work`](Self::finish_work), and sends the answers without reading further requests.
    pub fn settle(&mut self) {
        match &mut self.backend {
            Backend::BuiltIn(server) => server.settle(),
            Backend::External(replica) => replica.peer.flush(),
        }
    }

    /// Waits until the built-in server has run and stored all that it has been asked to.
    pub fn finish_work(&mut self) {
        if let Backend::BuiltIn(server) = &mut self.backend {
            server.finish_work();
        }
    }
}

impl AsRawFd for Database {
    fn as_raw_fd(&self) -> RawFd {
        self.poll.as_raw_fd()
    }
}
