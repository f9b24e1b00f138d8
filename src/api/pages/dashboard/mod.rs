//! `/dashboard`, and the figures that only it needs. Queues, jobs and workers come to the page
//! from their own routes.

pub mod find;
mod traffic;

use std::sync::{Arc, LazyLock};

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{ACCEPT, LOCATION};
use serde::Serialize;
use utoipa::ToSchema;

use super::page::Page;
use crate::api::input::Input;
use crate::api::jobs::views::seconds;
use crate::app::App;
use crate::cluster;
use crate::jobs::live::LiveCounts;
use crate::replies::Replies;
use crate::store::{Summary, system_now};
use crate::web::{Params, Problem};
use traffic::Traffic;

/// The most subs, and the most pools, in one answer.
const LISTED: usize = 100;

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    let scripts = [
        include_str!("format.js"),
        include_str!("render.js"),
        include_str!("charts.js"),
        include_str!("overview.js"),
        include_str!("confirm.js"),
        include_str!("queues.js"),
        include_str!("schedules.js"),
        include_str!("job.js"),
        include_str!("find.js"),
        include_str!("main.js"),
    ];
    Page::new("Dashboard", include_str!("main.html"), include_str!("style.css"), &scripts)
});

/// Leads a browser to the dashboard
#[utoipa::path(get, path = "/", tag = "server", responses(
    (status = 302, description = "For a client that accepts HTML", headers(("Location"))),
    (status = 404, description = "For any other"),
))]
pub async fn home(_: &App, input: Input) -> Result<Response, Problem> {
    let accepted = input.head.headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    if !accepted.is_some_and(|kinds| kinds.contains("text/html")) {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no_route", "Not found"));
    }
    // Relative, so that it holds behind a proxy that adds a prefix.
    Ok((StatusCode::FOUND, [(LOCATION, "dashboard")]).into_response())
}

/// The dashboard
#[utoipa::path(get, path = "/dashboard", tag = "server", responses(
    (status = 200, description = "The page", body = String, content_type = "text/html"),
    (status = 401, description = "The same page, which asks for the token", body = String, content_type = "text/html"),
))]
pub async fn dashboard(_: &App, _: Input) -> Result<Response, Problem> {
    Ok(PAGE.respond())
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardData)]
pub struct Data {
    /// The server's time, since the browser's may be wrong.
    now: f64,
    node: Member,
    /// Empty with no cluster.
    members: Vec<Member>,
    /// What keeps this node from being ready.
    trouble: Option<String>,
    traffic: Traffic,
    /// Null while the store cannot be read.
    jobs: Option<Jobs>,
    live: Live,
    keys: Keys,
    /// Null while the store cannot be read.
    streams: Option<u64>,
    /// On this node.
    stream_readers: usize,
}

/// This node's live calls: all so far, those that went through the store, and those in memory.
#[derive(Serialize, ToSchema)]
#[schema(as = DashboardLiveCalls)]
struct Live {
    made: u64,
    stored: u64,
    open: usize,
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardMember)]
struct Member {
    address: String,
    name: String,
    version: String,
    subs: usize,
    psubs: usize,
}

impl From<cluster::Member> for Member {
    fn from(cluster::Member { address, name, version, subs, psubs, .. }: cluster::Member) -> Self {
        Self { address: address.to_string(), name, version, subs, psubs }
    }
}

/// In all queues: the jobs in each state, then events since this process started.
#[derive(Serialize, ToSchema)]
#[schema(as = DashboardJobs)]
struct Jobs {
    queues: u64,
    ready: u64,
    delayed: u64,
    leased: u64,
    dead: u64,
    pushed: u64,
    acked: u64,
    failed: u64,
}

impl From<Summary> for Jobs {
    fn from(Summary { queues, counts, totals, .. }: Summary) -> Self {
        Self {
            queues,
            ready: counts.ready,
            delayed: counts.delayed,
            leased: counts.leased,
            dead: counts.dead,
            pushed: totals.pushed,
            acked: totals.acked,
            failed: totals.failed,
        }
    }
}

/// Up to 100 of this node's subs and of its pools. Which ones is arbitrary.
#[derive(Serialize, ToSchema)]
#[schema(as = DashboardKeys)]
struct Keys {
    subs: Vec<String>,
    pools: Vec<Pool>,
    /// All pools, listed or not.
    pool_count: usize,
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardPool)]
struct Pool {
    key: String,
    shared: bool,
    members: usize,
}

impl Keys {
    fn containing(replies: &Replies, text: &str) -> Self {
        let subs = replies.find_subs(text, LISTED).into_iter().map(|key| key.to_string());
        let pools = replies.find_pools(text, LISTED).into_iter();
        let pools = pools.map(|it| Pool {
            key: it.key.to_string(),
            shared: it.shared,
            members: it.members,
        });
        Self { subs: subs.collect(), pools: pools.collect(), pool_count: replies.census().pools }
    }
}

/// The dashboard's figures
///
/// Its form follows the page and may change with any release. Programs should read `/metrics`.
#[utoipa::path(get, path = "/dashboard/data", tag = "server",
    params(("key" = Option<String>, Query, description = "List only keys that contain this text")),
    responses((status = 200, description = "The figures", body = Data)),
)]
pub async fn dashboard_data(app: &App, input: Input) -> Result<Json<Data>, Problem> {
    let text = input.query().text("key")?.unwrap_or_default();
    let replies = Arc::clone(&app.replies);
    // A filter that matches little reads every key, and other requests should not wait for that.
    let keys = tokio::task::spawn_blocking(move || Keys::containing(&replies, &text));
    app.queues.tally().await;
    let census = app.replies.census();
    let node = Member {
        address: app.node.address.to_string(),
        name: app.node.name.clone(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        subs: census.subs,
        psubs: census.psubs,
    };
    let LiveCounts { made, stored, open } = app.queues.live_counts();
    Ok(Json(Data {
        now: seconds(system_now()),
        live: Live { made, stored, open },
        node,
        members: app.cluster.iter().flat_map(|it| it.members()).map(Member::from).collect(),
        trouble: app.trouble().await,
        jobs: app.queues.store().summary().await.ok().map(Jobs::from),
        streams: app.streams.count().await,
        stream_readers: app.streams.readers(),
        keys: keys.await.map_err(|_| Problem::shutting_down())?,
        traffic: Traffic::of(&app.metrics),
    }))
}
