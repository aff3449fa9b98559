//! A switch under test: Turnout, or Open vSwitch as a peer or an oracle.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::Signal;

use crate::{Host, Namespace, Outcome, Process, wait_for, wait_for_value};

const OVS_VSWITCHD: &str = "/usr/lib/openvswitch-switch/ovs-vswitchd";
const OVS_SCHEMA: &str = "/usr/share/openvswitch/vswitch.ovsschema";

/// The path of one of Turnout's programs: in `$TURNOUT_BIN`, or else in the target folder that holds this test.
#[track_caller]
pub fn program(name: &str) -> PathBuf {
    let beside_test = || Some(std::env::current_exe().ok()?.parent()?.parent()?.to_owned());
    let folder = std::env::var_os("TURNOUT_BIN").map(PathBuf::from).or_else(beside_test).expect("the target folder");
    let path = folder.join(name);
    assert!(path.exists(), "{} is missing: run `cargo build -p vswitchd -p ctl` first", path.display());
    path
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Implementation {
    #[default]
    Turnout,
    Ovs,
}

/// Chooses what a [`Switch`] runs. By default that is Turnout's daemon and tools, in a new namespace.
#[derive(Default)]
pub struct Builder {
    daemon: Implementation,
    tools: Implementation,
    flags: Vec<String>,
    unprivileged: bool,
    memory_cap: Option<usize>,
    preload: Option<String>,
}

impl Builder {
    pub fn daemon(self, daemon: Implementation) -> Self {
        Self { daemon, ..self }
    }

    pub fn tools(self, tools: Implementation) -> Self {
        Self { tools, ..self }
    }

    /// Adds an argument for the daemon.
    pub fn flag(mut self, flag: &str) -> Self {
        self.flags.push(flag.to_owned());
        self
    }

    /// Lets the daemon allocate only this many bytes, touched or not.
    pub fn memory_cap(self, bytes: usize) -> Self {
        Self { memory_cap: Some(bytes), ..self }
    }

    /// Preloads a library from the switch's folder into the daemon.
    pub fn preload(self, library: &str) -> Self {
        Self { preload: Some(library.to_owned()), ..self }
    }

    /// Makes every port a dummy. Such a switch needs no root and has no namespace.
    pub fn sandbox(self) -> Self {
        Self { unprivileged: true, ..self }.flag("--enable-dummy=override").flag("--disable-system-route")
    }

    /// Makes the folder and the namespace, and starts nothing.
    pub fn prepare(self) -> Switch {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("turnout-e2e-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let dir = std::env::temp_dir().join(name);
        fs::create_dir(&dir).expect("making the switch's folder");
        Switch { namespace: (!self.unprivileged).then(Namespace::new), settings: self, dir, processes: Vec::new() }
    }

    #[track_caller]
    pub fn start(self) -> Switch {
        let mut switch = self.prepare();
        switch.launch();
        switch
    }
}

/// A daemon with its database. Tool arguments are split as a shell would, with quotes but with no expansion. If the
/// test fails, the end of the daemon's output is printed.
pub struct Switch {
    settings: Builder,
    dir: PathBuf,
    namespace: Option<Namespace>,
    /// The daemon is the last.
    processes: Vec<Process>,
}

impl Switch {
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Turnout in a namespace of its own.
    #[track_caller]
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Turnout with dummy ports and a clock that `time/warp` moves.
    #[track_caller]
    pub fn sandbox() -> Self {
        Self::builder().sandbox().start()
    }

    /// Open vSwitch and its tools, in a namespace of its own.
    #[track_caller]
    pub fn ovs() -> Self {
        Self::builder().daemon(Implementation::Ovs).tools(Implementation::Ovs).start()
    }

    /// The folder with the sockets, the database and the log.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    #[track_caller]
    pub fn namespace(&self) -> &Namespace {
        self.namespace.as_ref().expect("a sandbox has no namespace")
    }

    /// Runs a shell script beside the switch.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        Outcome::of(command, b"").success()
    }

    /// Any program, in the switch's namespace and with `OVS_RUNDIR` and the like set.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.namespace.as_ref().map_or_else(|| Command::new(&program), |ns| ns.command(&program));
        command.envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"].map(|name| (name, &self.dir)));
        command.env("OVS_SYSLOG_METHOD", "null");
        command
    }

    /// One of Open vSwitch's daemons. Their threads get only 10 ms for each step of `time/warp`, and write status
    /// when they come to it, so they go before whatever else loads the machine.
    fn oracle(&self, daemon: &str) -> Command {
        let mut command = self.command("nice");
        command.args(["-n", "-10", daemon]);
        command
    }

    /// The command line for `vsctl`, `ofctl`, `appctl` or `dpctl` of either implementation.
    #[track_caller]
    pub fn tool_of(&self, implementation: Implementation, tool: &str, arguments: &str) -> Command {
        let mut command = match implementation {
            Implementation::Turnout => self.command(program(tool)),
            Implementation::Ovs => self.command(format!("ovs-{tool}")),
        };
        command.args(shlex::split(arguments).expect("balanced quotes"));
        command
    }

    /// The command line for one of this switch's tools.
    #[track_caller]
    pub fn tool(&self, tool: &str, arguments: &str) -> Command {
        self.tool_of(self.settings.tools, tool, arguments)
    }

    /// Runs a tool that may fail.
    #[track_caller]
    pub fn attempt(&self, tool: &str, arguments: &str) -> Outcome {
        Outcome::of(self.tool(tool, arguments), b"")
    }

    #[track_caller]
    pub fn vsctl(&self, arguments: &str) -> String {
        self.attempt("vsctl", arguments).success()
    }

    #[track_caller]
    pub fn ofctl(&self, arguments: &str) -> String {
        self.attempt("ofctl", arguments).success()
    }

    #[track_caller]
    pub fn appctl(&self, arguments: &str) -> String {
        self.attempt("appctl", arguments).success()
    }

    #[track_caller]
    pub fn dpctl(&self, arguments: &str) -> String {
        self.attempt("dpctl", arguments).success()
    }

    /// One column, as in `get("interface p1 ofport")`, without its line end and outer quotes.
    #[track_caller]
    pub fn get(&self, what: &str) -> String {
        self.vsctl(&format!("get {what}")).trim().trim_matches('"').to_owned()
    }

    /// Adds a bridge with the column `settings`, if any, on the userspace datapath.
    #[track_caller]
    pub fn add_bridge(&self, name: &str, settings: &str) {
        let needs_type = self.settings.daemon == Implementation::Ovs;
        let datapath = if needs_type { "datapath_type=netdev" } else { "datapath_type='\"\"'" };
        self.vsctl(&format!("add-br {name} -- set bridge {name} {datapath} {settings}"));
    }

    /// Cables a new host to `bridge`, with its number as the OpenFlow port number.
    #[track_caller]
    pub fn add_host(&self, number: u8, bridge: &str) -> Host {
        let host = Host::new(number, self.namespace());
        if self.settings.daemon == Implementation::Ovs {
            host.disable_offloads();
        }
        self.vsctl(&format!("add-port {bridge} {0} -- set interface {0} ofport_request={number}", host.port));
        host
    }

    /// Adds the dummy port `pN` to `bridge`, with N as its OpenFlow port number.
    #[track_caller]
    pub fn add_dummy(&self, number: u16, bridge: &str) {
        self.vsctl(&format!(
            "add-port {bridge} p{number} -- set interface p{number} type=dummy ofport_request={number}"
        ));
    }

    /// Adds flows in one bundle.
    #[track_caller]
    pub fn add_flows(&self, bridge: &str, flows: &[&str]) {
        let command = self.tool("ofctl", &format!("-O OpenFlow14 --bundle add-flows {bridge} -"));
        Outcome::of(command, (flows.join("\n") + "\n").as_bytes()).success();
    }

    /// Turns the status page on, at a free port of the loopback interface, and gives its address.
    #[track_caller]
    pub fn serve_http(&self) -> String {
        self.vsctl("set Open_vSwitch . other_config:http-listen=127.0.0.1:0");
        let address = || Some(self.log().split_once("serving http://")?.1.split_once('/')?.0.to_owned());
        wait_for_value("the listener", address)
    }

    /// Everything that the daemon has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("console.log")).unwrap_or_default()).into_owned()
    }

    /// The running daemon.
    #[track_caller]
    pub fn daemon(&mut self) -> &mut Process {
        self.processes.last_mut().expect("the switch is stopped")
    }

    /// Starts a stopped switch on the files that it has, and waits until it answers.
    #[track_caller]
    pub fn launch(&mut self) {
        let mut daemon = match self.settings.daemon {
            Implementation::Turnout => self.command(program("vswitchd")),
            Implementation::Ovs => {
                self.launch_ovsdb_server();
                self.oracle(OVS_VSWITCHD)
            }
        };
        if let Some(bytes) = self.settings.memory_cap {
            let program = daemon.get_program().to_owned();
            daemon = self.command("prlimit");
            daemon.args([&format!("--data={bytes}"), "--core=0"]).arg(program);
        }
        daemon.envs(self.settings.preload.iter().map(|library| ("LD_PRELOAD", self.dir.join(library))));
        daemon.arg("--pidfile").args(&self.settings.flags);
        self.spawn(daemon);
        wait_for("the daemon to answer", || {
            assert!(self.daemon().is_alive(), "the daemon exited at once");
            self.attempt("appctl", "version").succeeded() && self.attempt("vsctl", "show").succeeded()
        });
    }

    /// Starts a daemon that is to take over, with further arguments. The caller owns it.
    #[track_caller]
    pub fn start_successor(&self, arguments: &[&str]) -> Process {
        let mut daemon = self.command(program("vswitchd"));
        daemon.args(["--pidfile", "--take-over"]).args(&self.settings.flags).args(arguments);
        self.spawn_logged(daemon)
    }

    /// What the pidfile says.
    #[track_caller]
    pub fn pid(&self) -> u32 {
        fs::read_to_string(self.dir.join("ovs-vswitchd.pid")).expect("a pidfile").trim().parse().expect("a number")
    }

    /// Has a new daemon relieve the running one, and gives it to the caller once it answers.
    #[track_caller]
    pub fn relieve(&self) -> Process {
        let mut successor = self.start_successor(&[]);
        wait_for("the take-over", || {
            assert!(successor.is_alive(), "the successor gave up");
            self.pid() == successor.id()
        });
        self.appctl("version");
        successor
    }

    /// Likewise, and keeps it as the switch's daemon. The old one must exit without an error.
    #[track_caller]
    pub fn take_over(&mut self) {
        let successor = self.relieve();
        assert!(std::mem::replace(self.daemon(), successor).wait().success(), "the old daemon failed");
    }

    /// Starts Open vSwitch's database server on this switch's `conf.db`.
    #[track_caller]
    pub fn launch_ovsdb_server(&mut self) {
        self.sh(&format!("[ -e \"$OVS_DBDIR/conf.db\" ] || ovsdb-tool create \"$OVS_DBDIR/conf.db\" {OVS_SCHEMA}"));
        let mut server = self.oracle("ovsdb-server");
        server.arg(self.dir.join("conf.db")).arg(format!("--remote=punix:{}/db.sock", self.dir.display()));
        server.args(["--pidfile", "--remote=db:Open_vSwitch,Open_vSwitch,manager_options"]);
        self.spawn(server);
        let init = || Outcome::of(self.tool_of(Implementation::Ovs, "vsctl", "--no-wait init"), b"").succeeded();
        wait_for("ovsdb-server", init);
    }

    #[track_caller]
    fn spawn(&mut self, command: Command) {
        self.processes.push(self.spawn_logged(command));
    }

    #[track_caller]
    fn spawn_logged(&self, mut command: Command) -> Process {
        let log = File::options().create(true).append(true).open(self.dir.join("console.log")).expect("a log file");
        command.stdout(log.try_clone().expect("a second descriptor")).stderr(log);
        Process::spawn(command)
    }

    /// Asks the switch to exit, and waits until it has.
    #[track_caller]
    pub fn stop(&mut self) {
        while let Some(mut process) = self.processes.pop() {
            process.signal(Signal::SIGTERM);
            process.wait();
        }
    }

    /// Ends the switch with SIGKILL.
    pub fn kill(&mut self) {
        self.processes.clear();
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- the daemon's last output ---\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        }
        drop(fs::remove_dir_all(&self.dir));
    }
}
