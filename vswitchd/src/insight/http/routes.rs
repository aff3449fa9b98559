//! What each path serves.

use std::sync::Arc;

use ofproto::BridgeSnapshot;

use super::listing::{self, FlowSearch, Query};
use super::message::{Request, Response};
use crate::daemon::Daemon;
use crate::insight::report::Report;
use crate::insight::{metrics, status};

const PAGE: &str = concat!(
    include_str!("page/page.html"),
    "<style>\n",
    include_str!("page/page.css"),
    "</style>\n<script>\n",
    include_str!("page/page.js"),
    "</script>\n",
);

pub(super) enum Routed {
    Answer(Response),
    /// The answer takes several turns.
    Search(Box<FlowSearch>),
}

pub(super) fn route(daemon: &Daemon, request: &Request) -> Routed {
    Routed::Answer(match request.path.as_str() {
        "/" => Response::ok("text/html; charset=utf-8", PAGE),
        "/metrics" => {
            Response::ok("text/plain; version=0.0.4; charset=utf-8", metrics::render(&Report::gather(daemon)))
        }
        "/status.json" => Response::json(&status::to_json(&Report::gather(daemon))),
        "/macs.json" => match listed(daemon, request) {
            Ok((bridge, query)) => Response::json(&listing::stations(daemon, &bridge, &query)),
            Err(refusal) => refusal,
        },
        "/flows.json" => match listed(daemon, request) {
            Ok((bridge, query)) => {
                daemon.switch.datapath().sync_counters();
                return Routed::Search(Box::new(FlowSearch::new(&bridge, query)));
            }
            Err(refusal) => refusal,
        },
        _ => Response::error("404 Not Found", "there is a status page at / and there are metrics at /metrics"),
    })
}

/// The bridge that a listing is of, and the part of it that is wanted.
fn listed(daemon: &Daemon, request: &Request) -> Result<(Arc<BridgeSnapshot>, Query), Response> {
    let id = request.parameter("bridge").and_then(|name| daemon.switch.bridge_id(&name));
    let bridge = id.and_then(|id| daemon.switch.shared().snapshot().bridges.get(&id).cloned());
    let bridge = bridge.ok_or_else(|| Response::error("404 Not Found", "no such bridge"))?;
    let query = Query::new(request).map_err(|complaint| Response::error("400 Bad Request", complaint))?;
    Ok((bridge, query))
}
