//! Owns the daemon's parts, hands each what it needs, and gives them their turns in order.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::{Registry, Token};
use ovsdb_lite::Database;
use transport::unixctl::{Call, Format, Reply};

use crate::capture::Captures;
use crate::commands::{self, Context, Exit, FollowUp, Request};
use crate::event_sources::Source;
use crate::process::Restarts;
use crate::process::memory::{self, HeapTrimmer};
use crate::report::causes::Causes;
use crate::report::columns::StatusColumns;
use crate::report::flow_rates::FlowRates;
use crate::report::history::History;
use crate::running::{Applied, Running};
use crate::{config, http};

pub(crate) struct Daemon {
    registry: Registry,
    pub database: Database,
    /// Whether the database's descriptor has had an event.
    database_ready: bool,
    pub running: Running,
    /// The serial number of the first problem that the change being applied can have caused.
    first_problem: u64,
    /// What a successor has applied, and must not write to the database before it is in charge.
    unreported: Option<Applied>,
    status_columns: StatusColumns,
    causes: Causes,
    history: History,
    flow_rates: FlowRates,
    captures: Captures,
    http: http::Server,
    heap_trimmer: HeapTrimmer,
    pub exit: Option<Exit>,
}

impl Daemon {
    pub(crate) fn new(
        database: Database,
        running: Running,
        restarts: Restarts,
        registry: &Registry,
    ) -> io::Result<Self> {
        Source::Links.watch(registry, running.interfaces.descriptor())?;
        Source::StalledPorts.watch(registry, running.interfaces.stall_descriptor())?;
        Source::Datapath.watch(registry, running.switch.datapath().punt_descriptor().as_raw_fd())?;
        Source::Database.watch(registry, database.as_raw_fd())?;
        Ok(Self {
            registry: registry.try_clone()?,
            database,
            database_ready: true,
            status_columns: StatusColumns::new(restarts, running.now()),
            running,
            first_problem: 0,
            unreported: None,
            causes: Causes::default(),
            history: History::default(),
            flow_rates: FlowRates::default(),
            captures: Captures::new(registry.try_clone()?),
            http: http::Server::default(),
            heap_trimmer: HeapTrimmer::default(),
            exit: None,
        })
    }

    /// Whether the configuration has been read and applied.
    pub(crate) fn is_ready(&self) -> bool {
        self.database.has_loaded()
    }

    pub(crate) fn program(&self) -> &str {
        &self.running.options.program
    }

    /// Passes an event on to the part whose descriptor had it.
    pub(crate) fn notify(&mut self, token: Token) {
        match Source::of(token) {
            Some(Source::Links) => {
                let now = self.running.now();
                self.running.interfaces.follow_links(&mut self.running.switch, now);
            }
            Some(Source::StalledPorts) => {
                let now = self.running.now();
                self.running.interfaces.reopen_stalled(&mut self.running.switch, now);
            }
            Some(Source::Database) => self.database_ready = true,
            Some(Source::Underlay) => self.running.underlay.monitor_ready = true,
            Some(Source::Connections) => self.running.connections.notify(token),
            Some(Source::Captures) => self.captures.notify(),
            Some(Source::Http) => self.http.notify(token),
            // Punted packets and finished tasks are looked for in every turn, and the event loop serves the others.
            Some(Source::Datapath | Source::Tasks | Source::Signals | Source::Appctl | Source::Successor) | None => {}
        }
    }

    /// Does a bounded amount of all the work that is due.
    pub(crate) fn run(&mut self) {
        if !self.running.is_frozen() {
            self.run_database();
        }
        let running = &mut self.running;
        running.run(&self.database);
        if !running.is_frozen() {
            self.status_columns.write_changes(&mut self.database, running, false);
        }
        // These serve people, so they keep real time.
        let real_now = Instant::now();
        self.captures.run(&running.switch, &running.interfaces, real_now);
        self.http.run(running, &self.registry, real_now);
        self.flow_rates.expire(real_now);
        if self.heap_trimmer.is_due(running.switch.total_flows(), running.now()) | running.connections.take_bulk_ended()
        {
            memory::release_unused();
        }
    }

    fn run_database(&mut self) {
        let now = self.running.now();
        if self.statistics_due().is_some_and(|due| due <= now) {
            self.status_columns.write_changes(&mut self.database, &mut self.running, true);
            self.history.sample(self.running.switch.datapath());
            self.running.retry(&self.database);
        }
        if std::mem::take(&mut self.database_ready) || self.database.deadline().is_some_and(|due| due <= now) {
            self.database.run(now);
        }
        self.apply_slice();
        self.report_applied();
    }

    /// Applies the rows that have changed, or goes on with a large change. It writes nothing.
    fn apply_slice(&mut self) {
        let was_applying = self.running.is_applying();
        if !was_applying {
            let changes = self.database.take_changes();
            if changes.is_empty() {
                return;
            }
            self.first_problem = problems::next_serial();
            self.running.start_applying(&mut self.database, changes);
        }
        let applied = self.running.continue_applying(&self.database);
        self.database.hold_rows(applied.is_none());
        if applied.is_some() {
            if let Some(root) = config::root(&self.database) {
                self.causes.record(root, self.first_problem..problems::next_serial());
            }
            self.unreported = applied;
            self.database_ready |= was_applying;
        }
    }

    /// Likewise to the end, however long that takes.
    pub(crate) fn apply_changes(&mut self) {
        self.apply_slice();
        while self.running.is_applying() {
            self.running.await_restore();
            self.apply_slice();
        }
    }

    pub(crate) fn report_applied(&mut self) {
        if let Some(applied) = self.unreported.take() {
            self.status_columns.write_applied(&mut self.database, &self.running, &applied);
        }
    }

    /// Finishes the changes that the database has accepted, and takes no more until [`thaw`](Self::thaw). Forwarding,
    /// OpenFlow and the link protocols go on. No change may be half applied.
    pub(crate) fn freeze(&mut self) {
        self.database.settle();
        self.apply_changes();
        self.report_applied();
        self.status_columns.write_changes(&mut self.database, &mut self.running, false);
        self.database.settle();
        self.running.set_frozen(true);
    }

    pub(crate) fn thaw(&mut self) {
        self.running.set_frozen(false);
        self.database_ready = true;
    }

    /// While nobody could read fresh statistics, they wait for the next client, and the daemon sleeps.
    fn statistics_due(&self) -> Option<Instant> {
        let has_reader = !self.database.is_built_in() || self.database.client_count() > 0 || self.database_ready;
        (has_reader && !self.running.is_applying()).then_some(self.status_columns.statistics_due)
    }

    /// How long it is until `run` has work without an event.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        let until = |due: &[Option<Instant>], now| Some(due.iter().flatten().min()?.saturating_duration_since(now));
        let events = self.database_ready.then(|| self.running.now());
        let [database, statistics] = [events.or(self.database.deadline()), self.statistics_due()]
            .map(|due| due.filter(|_| !self.running.is_frozen()));
        let on_switch_clock = [database, self.running.deadline(), self.heap_trimmer.deadline(), statistics];
        let in_real_time =
            [self.running.real_deadline(), self.captures.deadline(), self.http.deadline(), self.flow_rates.deadline()];
        // A stopped clock reaches no deadline by waiting.
        let clock = self.running.switch.datapath().clock();
        let wait = until(&on_switch_clock, clock.now()).filter(|wait| wait.is_zero() || !clock.is_stopped());
        wait.into_iter().chain(until(&in_real_time, Instant::now())).min()
    }

    /// Runs an `appctl` command. Whatever it changed is in effect before the client hears of it.
    pub(crate) fn run_command(&mut self, call: &Call) -> Reply {
        // These change what a successor has been given already.
        const HELD_BACK: [&str; 6] =
            ["ovsdb-server/", "time/", "dpctl/add-dp", "ovs/route/add", "ovs/route/del", "netdev-dummy/ip"];
        if self.running.is_frozen() && HELD_BACK.iter().any(|prefix| call.command.starts_with(prefix)) {
            return Err("a new daemon is taking over; try again in a moment".to_owned());
        }
        let Self { running, database, captures, causes, history, flow_rates, .. } = self;
        let mut context = Context { running, database, captures, causes, history, flow_rates, follow_up: None };
        let reply = commands::dispatch(
            &mut context,
            &call.command,
            &Request {
                arguments: &call.arguments,
                json: call.format == Format::Json,
                ovs_json: call.format == Format::OvsJson,
            },
        );
        match context.follow_up {
            Some(FollowUp::Exit(exit)) => self.exit = Some(exit),
            Some(FollowUp::Warp { total, step }) => self.warp(total, step),
            None => {}
        }
        self.running.run_switch();
        reply
    }

    fn warp(&mut self, mut remaining: Duration, step: Duration) {
        while !remaining.is_zero() {
            let datapath = self.running.switch.datapath();
            datapath.clock().warp(step.min(remaining));
            datapath.sweep();
            remaining = remaining.saturating_sub(step);
            let now = self.running.now();
            self.run();
            self.running.await_probe_replies(now);
        }
    }

    /// Saves whatever is unsaved, before the daemon exits. A change that has begun is finished first, since the next
    /// daemon would not know of the devices that it removes.
    pub(crate) fn flush(&mut self) {
        if self.running.is_applying() {
            self.apply_changes();
            self.report_applied();
            self.status_columns.write_changes(&mut self.database, &mut self.running, false);
        }
        self.running.flush();
    }
}
