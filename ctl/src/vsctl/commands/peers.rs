//! Commands on controllers, managers and SSL.

use ovsdb_lite::Datum;
use serde_json::json;
use transport::{Endpoint, OPENFLOW_PORT};

use super::{Spec, spec};
use crate::bail;
use crate::common::{Error, Result};
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};
use crate::vsctl::transaction::Record;

pub(super) const COMMANDS: &[Spec] = &[
    spec("get-controller", "!BRIDGE", &[], "List a bridge's controllers", get_controllers),
    spec("del-controller", "!BRIDGE", &[], "Delete a bridge's controllers", set_controllers),
    spec("set-controller", "!BRIDGE *TARGET", &["inactivity-probe"], "Replace a bridge's controllers", set_controllers),
    spec("get-fail-mode", "!BRIDGE", &[], "Print what a bridge does without its controllers", get_fail_mode),
    spec("del-fail-mode", "!BRIDGE", &[], "Return to the default, standalone", set_fail_mode),
    spec(
        "set-fail-mode",
        "!BRIDGE !MODE",
        &[],
        "Choose standalone (learn by itself) or secure (keep to its flows)",
        set_fail_mode,
    ),
    spec("get-manager", "", &[], "List the database's managers", |c, _| targets(c, c.root, "manager_options")),
    spec("del-manager", "", &[], "Delete the managers", set_managers),
    spec("set-manager", "+TARGET", &["inactivity-probe"], "Replace the managers", set_managers),
    spec("get-ssl", "", &[], "Print the SSL configuration", get_ssl),
    spec("del-ssl", "", &[], "Delete the SSL configuration", |c, _| {
        c.replace_children(c.root, "ssl", &[]).map(|()| Output::Nothing)
    }),
    spec("set-ssl", "!PRIVATE-KEY !CERTIFICATE !CA-CERT", &["bootstrap"], "Set the files for SSL", set_ssl),
];

const SSL_FILES: [&str; 3] = ["private_key", "certificate", "ca_cert"];

fn targets(context: &mut Context<'_>, parent: Record, column: &str) -> Result<Output> {
    let records = context.transaction.children(parent, column)?;
    context.strings(&records, "target").map(Output::sorted)
}

/// A new row of `table` for each target.
fn insert_targets(
    context: &mut Context<'_>,
    command: &Invocation,
    table: &str,
    targets: &[String],
) -> Result<Vec<Record>> {
    let milliseconds =
        |text: &str| text.parse::<i64>().map_err(|_| Error::new(format!("--inactivity-probe={text} is not a number")));
    let probe = command.value("inactivity-probe").map(milliseconds).transpose()?;
    let insert = |target: &String| {
        context.warnings.extend(Endpoint::parse(target, OPENFLOW_PORT).err().map(|error| error.to_string()));
        context.transaction.insert(table, &[("target", target.as_str().into()), ("inactivity_probe", probe.into())])
    };
    targets.iter().map(insert).collect()
}

fn get_controllers(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let bridge = context.bridge(&command.arguments[0])?.real;
    targets(context, bridge, "controller")
}

fn set_controllers(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let bridge = context.only_real_bridge(&command.arguments[0])?;
    let controllers = insert_targets(context, command, "Controller", &command.arguments[1..])?;
    context.replace_children(bridge, "controller", &controllers).map(|()| Output::Nothing)
}

fn get_fail_mode(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let bridge = context.bridge(&command.arguments[0])?.real;
    Ok(Output::optional(Some(context.transaction.string(bridge, "fail_mode")?).filter(|mode| !mode.is_empty())))
}

fn set_fail_mode(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (bridge, mode) =
        (context.only_real_bridge(&command.arguments[0])?, command.arguments.get(1).map(String::as_str));
    if !matches!(mode, None | Some("standalone" | "secure")) {
        bail!("fail-mode must be \"standalone\" or \"secure\"");
    }
    context.transaction.set(bridge, "fail_mode", mode).map(|()| Output::Nothing)
}

fn set_managers(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let managers = insert_targets(context, command, "Manager", &command.arguments)?;
    context.replace_children(context.root, "manager_options", &managers).map(|()| Output::Nothing)
}

fn get_ssl(context: &mut Context<'_>, _: &Invocation) -> Result<Output> {
    let Some(ssl) = context.transaction.children(context.root, "ssl")?.pop() else { return Ok(Output::optional(None)) };
    let [key, certificate, authority] = SSL_FILES.map(|column| context.transaction.string(ssl, column));
    let (key, certificate, authority) = (key?, certificate?, authority?);
    let bootstrap = context.transaction.boolean(ssl, "bootstrap_ca_cert")?;
    Ok(Output::Text {
        text: format!(
            "Private key: {key}\nCertificate: {certificate}\nCA Certificate: {authority}\nBootstrap: {bootstrap}\n"
        ),
        json: json!({"private_key": key, "certificate": certificate, "ca_cert": authority, "bootstrap_ca_cert": bootstrap}),
    })
}

fn set_ssl(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let files = SSL_FILES.into_iter().zip(command.arguments.iter().map(|file| Datum::from(file.as_str())));
    let values: Vec<_> = files.chain([("bootstrap_ca_cert", command.has("bootstrap").into())]).collect();
    if command.arguments.iter().any(|file| !file.starts_with('/') && file != "none") {
        context.warnings.push("the daemon opens these files itself, so give their absolute paths".into());
    }
    // A bootstrapped CA certificate is written later.
    let needed = command.arguments.iter().take(if command.has("bootstrap") { 2 } else { 3 });
    for file in needed.filter(|file| context.transaction.server.is_local && file.starts_with('/')) {
        if matches!(std::fs::exists(file), Ok(false)) {
            context.warnings.push(format!("{file} does not exist, and TLS will not work without it"));
        }
    }
    let ssl = context.transaction.insert("SSL", &values)?;
    context.replace_children(context.root, "ssl", &[ssl]).map(|()| Output::Nothing)
}
