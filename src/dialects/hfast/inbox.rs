//! The inbox: a request to a signed URL becomes a job, head and all.

use std::sync::Arc;

use axum::response::Response;
use hmac::{Hmac, KeyInit, Mac};
use http::header::{HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderName, StatusCode};
use md5::Md5;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::queue_of;
use crate::app::App;
use crate::base::hex::hex;
use crate::base::payload::Payload;
use crate::config::Limits;
use crate::config::dialects::SiteSecret;
use crate::dialects::asked::decoded;
use crate::dialects::reply::{self, NO_PAGE, TEXT};
use crate::dialects::site::{Answer, Dialect, Request, status_or_500};
use crate::store::NewJob;
use crate::web::server::has_header_token;
use crate::web::{Problem, body};

pub struct Inbox {
    app: Arc<App>,
    limits: Limits,
}

impl Dialect for Inbox {
    const NAME: &'static str = "hfast";
    const ROUTES: &'static [&'static str] = &["queue"];

    async fn answer(&self, request: Request) -> Answer {
        let (head, body) = request.into_parts();
        let host = host_of(&head);
        let site = host.as_ref().and_then(|host| self.site(host));
        let (Some(host), Some(site), Some(rest)) =
            (&host, site, head.uri.path().strip_prefix("/queue/"))
        else {
            return Err(Problem::new(
                StatusCode::NOT_FOUND,
                "no_route",
                "expected /queue/ on a host in ESUB_HFAST_SECRETS",
            ));
        };
        let (name, says_ok) = self.check(site, rest)?;
        let queue = queue_of(&self.app, &format!("{}_{name}", site.host));
        let queue =
            queue.map_err(|cause| Problem::bad_request("invalid_queue", cause.to_string()))?;
        let body = body::read(body, &self.limits, &self.app.budget)
            .await
            .map_err(|it| self.reworded(it))?;
        let request = payload(&head, host, &site.host, &body);
        drop(body);
        let mut job = NewJob::new(queue, self.app.budget.hold(request.into())?);
        job.content.content_type = Some("message/http".to_owned());
        self.app.queues.push(job).await?;
        Ok(reply::ok(TEXT, if says_ok { "OK" } else { "" }))
    }

    fn refuse(problem: &Problem) -> Response {
        let status = status_or_500(problem);
        let text = match status {
            StatusCode::NOT_FOUND => NO_PAGE.to_owned(),
            StatusCode::INTERNAL_SERVER_ERROR => "Failed storing msg.\n".to_owned(),
            _ => format!("{}\n", problem.detail),
        };
        reply::with(status, TEXT, text)
    }
}

impl Inbox {
    pub fn new(app: &Arc<App>) -> Result<Self, String> {
        let settings = &app.config.dialects;
        if settings.hfast_secrets.is_empty() {
            return Err("hfast needs a site: set ESUB_HFAST_SECRETS to HOST=SECRET".to_owned());
        }
        let max_body = settings.hfast_max_body.min(app.config.limits.max_body);
        Ok(Self { app: Arc::clone(app), limits: Limits { max_body, ..app.config.limits } })
    }

    fn site(&self, host: &Authority) -> Option<&SiteSecret> {
        let mut sites = self.app.config.dialects.hfast_secrets.iter();
        sites.find(|site| site.host.eq_ignore_ascii_case(host.host()))
    }

    /// Reads `NAME/HASH` or `NAME/HASH.ok`, and returns the name and whether `.ok` was there.
    fn check(&self, site: &SiteSecret, path: &str) -> Result<(String, bool), Problem> {
        const PATH: &str = "Invalid path, example=/queue/<channel>/MD5(<secretkey>+<channel>)(.ok)";
        let (name, last) =
            path.split_once('/').ok_or(Problem::bad_request("invalid_path", PATH))?;
        let (hash, says_ok) = match last.split_once('.') {
            None => (last, false),
            Some((hash, suffix)) if suffix.eq_ignore_ascii_case("ok") => (hash, true),
            Some(_) => {
                return Err(Problem::bad_request("invalid_path", "Invalid return type, only .ok"));
            }
        };
        let (name, secret) = (decoded(name)?, site.secret.expose());
        let expected = if hash.len() == 32 && self.app.config.dialects.hfast_md5 {
            Some(hex(&Md5::new().chain_update(secret).chain_update(&*name).finalize()))
        } else {
            let mac = Hmac::<Sha256>::new_from_slice(secret).ok();
            mac.map(|mac| hex(&mac.chain_update(&*name).finalize().into_bytes()))
        };
        if !expected.is_some_and(|expected| expected.as_bytes().ct_eq(hash.as_bytes()).into()) {
            return Err(Problem::new(StatusCode::FORBIDDEN, "invalid_hash", "Invalid hash."));
        }
        Ok((name.into_owned(), says_ok))
    }

    /// Names the limit that applied.
    fn reworded(&self, mut problem: Problem) -> Problem {
        if self.limits.max_body < self.app.config.limits.max_body {
            problem.detail = problem.detail.replace("ESUB_MAX_BODY", "ESUB_HFAST_MAX_BODY").into();
        }
        problem
    }
}

fn host_of(head: &Parts) -> Option<Authority> {
    head.uri.authority().cloned().or_else(|| head.headers.get(HOST)?.as_bytes().try_into().ok())
}

/// The request in the form of HTTP/1, with the site that it came to and never the site's secret.
fn payload(head: &Parts, host: &Authority, site: &str, body: &Payload) -> Vec<u8> {
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    let mut out =
        format!("{} {target} {:?}\r\nHost: {host}\r\n", head.method, head.version).into_bytes();
    let is_ours = |name: &HeaderName| matches!(name.as_str(), "host" | "x-domain" | "x-secretkey");
    let sent = head.headers.iter().filter(|(name, _)| !is_ours(name));
    let mut headers: Vec<_> =
        sent.map(|(name, value)| (canonical(name), value.as_bytes())).collect();
    headers.push(("X-Domain".to_owned(), site.as_bytes()));
    headers.sort_by(|one, other| one.0.cmp(&other.0));
    for (name, value) in headers {
        out.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
    }
    out.extend(b"\r\n");
    let (before, after) =
        match (has_header_token(&head.headers, TRANSFER_ENCODING, "chunked"), body.len()) {
            (false, _) => (String::new(), ""),
            (true, 0) => (String::new(), "0\r\n\r\n"),
            (true, length) => (format!("{length:x}\r\n"), "\r\n0\r\n\r\n"),
        };
    out.reserve(before.len() + body.len() + after.len());
    out.extend(before.as_bytes());
    body.pieces().iter().for_each(|piece| out.extend_from_slice(piece));
    out.extend(after.as_bytes());
    out
}

/// `Content-Type`.
fn canonical(name: &HeaderName) -> String {
    let before = std::iter::once('-').chain(name.as_str().chars());
    let cased = |(c, before): (char, char)| if before == '-' { c.to_ascii_uppercase() } else { c };
    name.as_str().chars().zip(before).map(cased).collect()
}
