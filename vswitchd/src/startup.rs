//! From the command line to a running daemon, and back out again.

use std::fmt::Display;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::Path;
use std::time::Instant;

use datapath::{Clock, Datapath};
use mio::{Poll, Registry};
use ofproto::Switch;
use ovsdb_lite::{Database, Schema};
use problems::{Problems, problem};
use transport::{Endpoint, OVSDB_PORT, SocketOptions, Tls, unixctl};

use crate::commands::Exit;
use crate::daemon::Daemon;
use crate::event_loop::EventLoop;
use crate::event_sources::Source;
use crate::handover::{Predecessor, Succession};
use crate::process::options::Options;
use crate::process::privileges::{self, Identity};
use crate::process::{self, Launcher, Pidfile, PmdWatchdog, Signals, logging};
use crate::running::managers::Managers;
use crate::running::{Running, tls};

/// The database lock that a running daemon holds. It keeps a second one away, and tells tools that there is one.
const DATABASE_LOCK: &str = "ovs_vswitchd";
/// What a bridge, a port and an interface take besides their rows, in bytes.
const ROW_COSTS: [(&str, usize); 3] = [("Bridge", 112 << 10), ("Port", 4 << 10), ("Interface", 16 << 10)];

/// Prefixes an error with what was being done.
fn context<E: Display>(doing: impl Display) -> impl FnOnce(E) -> String {
    move |error| format!("{doing}: {error}")
}

pub(crate) fn run(options: Options) -> Result<(), String> {
    let mut problems = prepare_process(&options)?;
    let mut launcher =
        Launcher::start(options.detach, options.monitor, options.chdir).map_err(context("cannot fork"))?;
    let signals = Signals::capture().map_err(context("cannot handle signals"))?;
    let predecessor = Predecessor::find(&options).map_err(context("cannot take over"))?;
    launcher.keeps_output = predecessor.is_some() && std::env::var_os("JOURNAL_STREAM").is_some();
    let pidfile = predecessor.is_none().then(|| Pidfile::create(&options.pidfile, options.overwrite_pidfile));
    let mut pidfile = pidfile.transpose()?;
    process::memory::set_budget();
    if options.mlockall
        && let Err(problem) = process::memory::lock_all()
    {
        problems.add(problem);
    }
    let clock = predecessor.as_ref().map_or_else(Clock::new, Predecessor::clock);
    let poll = Poll::new().map_err(context("cannot poll"))?;
    let database = open_database(&options, clock.now())?;
    let sockets =
        pidfile.as_ref().map(|pidfile| open_control_sockets(&options, pidfile.predecessor, None, poll.registry()));
    let (mut control_socket, mut database_pidfile) = sockets.transpose()?.unwrap_or_default();
    let datapath = Datapath::new(clock).map_err(context("cannot start the datapath"))?;
    if options.dummy.is_some() {
        datapath.number_ports_by_name();
    }
    drivers::keep_state_in(&options.run_dir, process::stored_descriptors(), process::store_descriptor);
    let switch = Switch::new(datapath.clone());
    let running = Running::new(options, switch, poll.registry()).map_err(context("cannot start"))?;
    let mut daemon =
        Daemon::new(database, running, launcher.restarts, poll.registry()).map_err(context("cannot start"))?;
    if let Some(predecessor) = predecessor {
        let relieved = predecessor.relieve(&mut daemon, &signals).map_err(context("cannot take over"))?;
        // There is no way back, so the switch goes on even without these.
        let options = &daemon.running.options;
        let mut note = |error: String| problems.add(problem!("start-up", "{error}").error());
        (control_socket, database_pidfile) = open_control_sockets(options, None, Some(relieved.pid()), poll.registry())
            .map_err(&mut note)
            .unwrap_or_default();
        pidfile = Pidfile::succeed(&options.pidfile, relieved.pid()).map_err(note).ok();
        relieved.finish(&mut daemon);
        if !daemon.database.is_built_in() {
            daemon.database.hold_lock(DATABASE_LOCK);
        }
    }
    let succession = Succession::listen(&daemon.running.options, poll.registry()).map_err(context("cannot poll"))?;
    let mut event_loop =
        EventLoop::new(poll, signals, control_socket, succession, launcher).map_err(context("cannot poll"))?;
    let watchdog = PmdWatchdog::start(datapath.clone()).map_err(context("cannot start a thread"))?;

    let exit = event_loop.run(&mut daemon);

    daemon.flush();
    if !matches!(exit, Ok(Exit::CleanUp)) {
        drivers::keep_interfaces();
    }
    datapath.shutdown();
    watchdog.stop();
    // The pidfile goes last: scripts take its absence to mean that the NICs and sockets are free.
    drop((daemon, event_loop, datapath));
    drivers::finish();
    drop((database_pidfile, pidfile));
    exit.map(drop).map_err(context("cannot poll"))
}

/// Makes the folders, starts logging and gives up root. Returns the problems that last until a restart.
fn prepare_process(options: &Options) -> Result<Problems, String> {
    process::pin_run_dir(&options.run_dir);
    let identity = options.user.as_deref().map(Identity::find).transpose()?;
    let database_dir = options.database.is_none().then_some(options.database_dir.as_path());
    let log_dir = options.log.file.as_deref().and_then(Path::parent);
    for folder in [Some(options.run_dir.as_path()), database_dir, log_dir].into_iter().flatten() {
        if !folder.exists() {
            std::fs::DirBuilder::new().recursive(true).mode(0o755).create(folder).map_err(|error| {
                let remedy = "run as root, or set OVS_RUNDIR, OVS_DBDIR and OVS_LOGDIR to folders of your own";
                format!("cannot make {} ({}); {remedy}", folder.display(), transport::describe(&error))
            })?;
            identity.iter().try_for_each(|identity| identity.take_ownership(folder))?;
        }
    }
    let new_log = options.log.file.as_deref().filter(|file| !file.exists());
    logging::start(&options.program, &options.log)?;
    process::raise_descriptor_limit();
    if let Some(identity) = identity {
        new_log.into_iter().try_for_each(|file| identity.take_ownership(file))?;
        identity.assume()?;
    }
    let mut problems = Problems::default();
    if options.dummy.is_none() {
        problems.set(privileges::missing());
    }
    options.tls.policy.check().map_err(|error| error.to_string())?;
    let keys = &options.tls;
    if tls::files(None, keys).is_none()
        && [&keys.private_key, &keys.certificate, &keys.ca_cert].iter().any(|file| file.is_some())
    {
        problems.add(problem!(
            "start-up",
            "--private-key, --certificate and --ca-cert have no effect unless all three are given"
        ));
    }
    Ok(problems)
}

/// Health checks look for `ovsdb-server`'s pidfile and socket, so the built-in database has those too, unless a real
/// one holds them. `crashed` has left its sockets behind, and `relieved` is handing over.
fn open_control_sockets(
    options: &Options,
    crashed: Option<u32>,
    relieved: Option<u32>,
    registry: &Registry,
) -> Result<(Option<unixctl::Server>, Option<Pidfile>), String> {
    let of_database = |pid| options.run_dir.join(format!("ovsdb-server.{pid}.ctl"));
    let Some(path) = options.control_socket(std::process::id()) else { return Ok((None, None)) };
    let second = options.database.is_none().then(|| {
        let path = options.run_dir.join("ovsdb-server.pid");
        relieved.map_or_else(|| Pidfile::create(&path, false), |pid| Pidfile::succeed(&path, pid))
    });
    let second = second.and_then(Result::ok);
    let stale = crashed.and_then(|pid| options.control_socket(pid));
    for stale in stale.into_iter().chain(second.as_ref().and_then(|pidfile| pidfile.predecessor).map(of_database)) {
        if stale.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            let _ = std::fs::remove_file(stale);
        }
    }
    let server = unixctl::Server::bind(&path, registry, Source::Appctl.token(0)).and_then(|mut server| {
        second.iter().try_for_each(|_| server.add_alias(&of_database(std::process::id()))).map(|()| server)
    });
    Ok((Some(server.map_err(context("cannot listen on the control socket"))?), second))
}

fn open_database(options: &Options, now: Instant) -> Result<Database, String> {
    let schema = Schema::open_vswitch();
    let tls =
        tls::files(None, &options.tls).map(|files| Tls::load(&files)).transpose().map_err(|error| error.to_string())?;
    if let Some(target) = &options.database {
        let endpoint = Endpoint::parse(target, OVSDB_PORT).map_err(|error| error.to_string())?;
        if endpoint.passive {
            return Err(format!("{target}: the database must be a server to connect to; to serve one, use --remote"));
        }
        let socket_options = SocketOptions { tls, dscp: None };
        let lock = (!resources::inheritance::is_on_loan()).then_some(DATABASE_LOCK);
        let mut database = Database::connect(endpoint, socket_options, &schema, lock, now).map_err(context(target))?;
        database.set_row_costs(&ROW_COSTS);
        return Ok(database);
    }
    let mut database =
        Database::open(&options.database_dir.join("conf.db"), &schema, now).map_err(|error| error.to_string())?;
    database.hold_lock(DATABASE_LOCK);
    database.set_row_costs(&ROW_COSTS);
    let managers = Managers::new(options);
    database.set_tls(tls, now);
    managers.serve(&mut database, now);
    for target in &managers.fixed() {
        let endpoint = Endpoint::parse(target, OVSDB_PORT).map_err(|error| error.to_string())?;
        // A TLS remote may yet get its keys from the database.
        let status =
            database.remote_status(target, now).filter(|_| endpoint.passive && !endpoint.tls).unwrap_or_default();
        if let Some((_, error)) = status.status.iter().find(|(key, _)| *key == "last_error") {
            return Err(format!("cannot serve the database on {target}: {error}"));
        }
    }
    Ok(database)
}
