//! What each path serves.

use std::sync::Arc;

use ofproto::BridgeSnapshot;

use super::listing::{self, FlowSearch, Query};
use super::message::{JSON, Request, Response};
use crate::report::{Report, json, metrics};
use crate::running::Running;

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

pub(super) fn route(running: &Running, request: &Request) -> Routed {
    Routed::Answer(match request.path.as_str() {
        "/" => Response::text("text/html; charset=utf-8", PAGE.into()),
        "/metrics" => {
            Response::report("text/plain; version=0.0.4; charset=utf-8", Report::gather(running), metrics::render)
        }
        "/status.json" => {
            Response::report(JSON, Report::gather(running), |report| json::render(report, &json::summary(report)))
        }
        "/macs.json" => match listed(running, request) {
            Ok((bridge, query)) => Response::json(&listing::stations(running, &bridge, &query)),
            Err(refusal) => refusal,
        },
        "/flows.json" => match listed(running, request) {
            Ok((bridge, query)) => {
                running.switch.datapath().sync_counters();
                return Routed::Search(Box::new(FlowSearch::new(&bridge, query)));
            }
            Err(refusal) => refusal,
        },
        _ => Response::error("404 Not Found", "there is a status page at / and there are metrics at /metrics"),
    })
}

/// The bridge that a listing is of, and the part of it that is wanted.
fn listed(running: &Running, request: &Request) -> Result<(Arc<BridgeSnapshot>, Query), Response> {
    let id = request.parameter("bridge").and_then(|name| running.switch.bridge_id(&name));
    let bridge = id.and_then(|id| running.switch.shared().snapshot().bridges.get(&id).cloned());
    let bridge = bridge.ok_or_else(|| Response::error("404 Not Found", "no such bridge"))?;
    let query = Query::new(request).map_err(|reason| Response::error("400 Bad Request", reason))?;
    Ok((bridge, query))
}
