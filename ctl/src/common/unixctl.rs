//! The client of a daemon's control socket.

use std::path::PathBuf;

use serde_json::{Value, json};
use transport::{Endpoint, describe};

use super::{Connection, Error, Options, Result, RpcClient};

/// The switch daemon's name in the run directory, whatever its program is called.
pub const SWITCH_DAEMON: &str = "ovs-vswitchd";

/// A connection to a daemon's control socket.
#[derive(Debug)]
pub struct Client(RpcClient);

/// The control socket of `target`: a socket's path, or the name of a daemon with a pid file.
fn locate(target: &str) -> Result<PathBuf> {
    if target.contains('/') {
        return Ok(target.into());
    }
    let (directory, name) = (transport::dirs::run_dir(), if target == "vswitchd" { SWITCH_DAEMON } else { target });
    let pid_file = directory.join(format!("{name}.pid"));
    let pid = std::fs::read_to_string(&pid_file).map_err(|error| {
        let remedy = if [SWITCH_DAEMON, "ovsdb-server"].contains(&name) { Connection::remedy(&error) } else { "" };
        Error::new(format!("cannot read pidfile \"{}\" ({}){remedy}", pid_file.display(), describe(&error)))
    })?;
    Ok(directory.join(format!("{name}.{}.ctl", pid.trim())))
}

/// An argument or an answer, which should be a string.
pub fn text(value: Value) -> String {
    if let Value::String(text) = value { text } else { value.to_string() }
}

impl Client {
    /// Connects to `target`: a socket's path, or a daemon's name such as [`SWITCH_DAEMON`].
    pub fn connect(target: &str, options: &Options) -> Result<Self> {
        let path = locate(target)?;
        let connection = Connection::open(&Endpoint::unix(&path), options).map_err(|error| {
            Error::new(format!(
                "cannot connect to \"{}\" ({}){}",
                path.display(),
                describe(&error),
                Connection::remedy(&error)
            ))
        })?;
        Ok(Self(RpcClient::new(connection)))
    }

    /// A command's output, or the daemon's refusal.
    pub fn call(&mut self, command: &str, arguments: &[String]) -> Result<Result<String, String>> {
        Ok(self.call_raw(command, arguments)?.map(text))
    }

    /// The same as JSON. Output that exists only as text comes as `{"reply-format": "plain", "reply": TEXT}`.
    pub fn call_json(&mut self, command: &str, arguments: &[String]) -> Result<Result<Value, String>> {
        self.call_in(&["turnout", "json"], command, arguments)
    }

    /// The same in the shapes that Open vSwitch gives.
    pub fn call_ovs_json(&mut self, command: &str, arguments: &[String]) -> Result<Result<Value, String>> {
        self.call_in(&["json"], command, arguments)
    }

    /// Uses the first of the JSON `formats` that the daemon has.
    fn call_in(&mut self, formats: &[&str], command: &str, arguments: &[String]) -> Result<Result<Value, String>> {
        let mut speaks_json = false;
        for format in formats {
            speaks_json = speaks_json || self.0.call("set-options", vec![json!("--format"), json!(format)])?.is_ok();
        }
        let wrap = |reply| if speaks_json { reply } else { json!({"reply-format": "plain", "reply": reply}) };
        Ok(self.call_raw(command, arguments)?.map(wrap))
    }

    fn call_raw(&mut self, command: &str, arguments: &[String]) -> Result<Result<Value, String>> {
        Ok(self.0.call(command, arguments.iter().map(|argument| json!(argument)).collect())?.map_err(text))
    }
}
