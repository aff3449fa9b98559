//! HTTP/1.1 requests and responses, as far as a server of a few read-only pages needs them.

use std::borrow::Cow;
use std::iter::once;
use std::rc::Rc;

use serde_json::Value;

use crate::report::{Pieces, Report};

pub(super) const JSON: &str = "application/json";

/// The longest request, with its headers. A longer one is answered with 431.
const MAX_REQUEST: usize = 16 << 10;
/// The most headers. A request with more is answered with 431.
const MAX_HEADERS: usize = 100;

/// The page may run its own script and style and ask its own server, and nothing else.
const COMMON_HEADERS: &str = "Allow: GET, HEAD\r\n\
    Cache-Control: no-store\r\n\
    Connection: close\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    connect-src 'self'; img-src data:\r\n\
    X-Content-Type-Options: nosniff\r\n";

pub(super) struct Request {
    pub path: String,
    query: String,
    /// False for `HEAD`.
    pub wants_body: bool,
}

impl Request {
    /// `None` while `bytes` are only the start of a request.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, Response> {
        let too_large = || Response::error("431 Request Header Fields Too Large", "the request is too large");
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..bytes.len().min(MAX_REQUEST)]) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(too_large()),
            Err(error) => return Err(Response::error("400 Bad Request", &error.to_string())),
        }
        let Some(method @ ("GET" | "HEAD")) = request.method else {
            return Err(Response::error("405 Method Not Allowed", "this server is read-only"));
        };
        let target = request.path.unwrap_or_default();
        // The absolute form (RFC 9112, 3.2.2).
        let target = target.strip_prefix("http://").map_or(target, |rest| rest.find('/').map_or("/", |at| &rest[at..]));
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Ok(Some(Self { path: path.to_owned(), query: query.to_owned(), wants_body: method == "GET" }))
    }

    pub(super) fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        form_urlencoded::parse(self.query.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    }
}

pub(super) struct Response {
    status: &'static str,
    content_type: &'static str,
    /// Gives the same body each time.
    pub body: Box<dyn Fn() -> Pieces>,
    /// The memory that `body` holds, in bytes.
    pub size: usize,
}

impl Response {
    pub(super) fn text(content_type: &'static str, text: String) -> Self {
        let size = text.len();
        Self { status: "200 OK", content_type, body: Box::new(move || Box::new(once(text.clone()))), size }
    }

    pub(super) fn json(value: &Value) -> Self {
        Self::text(JSON, value.to_string())
    }

    pub(super) fn report(content_type: &'static str, report: Report, render: fn(&Rc<Report>) -> Pieces) -> Self {
        let (size, report) = (report.size(), Rc::new(report));
        Self { status: "200 OK", content_type, body: Box::new(move || render(&report)), size }
    }

    pub(super) fn error(status: &'static str, explanation: &str) -> Self {
        Self { status, ..Self::text("text/plain; charset=utf-8", format!("{explanation}\n")) }
    }

    pub(super) fn head(&self, length: usize) -> String {
        let Self { status, content_type, .. } = self;
        format!("HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n{COMMON_HEADERS}\r\n")
    }
}
