//! Routes that describe the server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::access::Admin;
use crate::app::App;
use crate::metrics::prometheus;
use crate::web::Problem;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(ping))
        .routes(routes!(ready))
        .routes(routes!(info))
        .routes(routes!(keys))
        .routes(routes!(metrics))
}

/// Whether the process is alive
#[utoipa::path(get, path = "/ping", tag = "server", security(()), responses((status = 200, description = "`OK`", body = String)))]
async fn ping() -> &'static str {
    "OK"
}

/// Whether this node can serve everything it is set up for
#[utoipa::path(get, path = "/ready", tag = "server", security(()), responses(
    (status = 200, description = "`OK`", body = String),
    (status = 503, description = "What is down", body = String),
))]
async fn ready(State(app): State<Arc<App>>) -> Response {
    match app.trouble().await {
        None => "OK".into_response(),
        Some(trouble) => {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", trouble).plain()
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Info {
    /// The host's name.
    name: String,
    #[schema(value_type = String)]
    ip: IpAddr,
    port: u16,
    version: &'static str,
}

/// Where to reach this node
#[utoipa::path(get, path = "/info", tag = "server", responses((status = 200, description = "This node", body = Info)))]
async fn info(State(app): State<Arc<App>>) -> Json<Info> {
    let (ip, port) = (app.node.address.ip(), app.node.address.port());
    Json(Info { name: app.node.name.clone(), ip, port, version: env!("CARGO_PKG_VERSION") })
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Keys {
    #[schema(value_type = Vec<String>)]
    Here(Vec<Arc<str>>),
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    ByNode(BTreeMap<SocketAddr, BTreeSet<Arc<str>>>),
}

/// The keys that subs and psubs hold (admin)
#[utoipa::path(get, path = "/keys", tag = "replies", responses(
    (status = 200, description = "The keys, sorted; in a cluster, under the address of each node", body = Keys),
    (status = 204, description = "No key is held"),
))]
async fn keys(admin: Result<Admin, Problem>, State(app): State<Arc<App>>) -> Response {
    if let Err(problem) = admin {
        return problem.plain();
    }
    if let Some(cluster) = &app.cluster {
        return match cluster.keys().await {
            Ok(keys) if keys.is_empty() => StatusCode::NO_CONTENT.into_response(),
            Ok(keys) => Json(Keys::ByNode(keys)).into_response(),
            Err(cause) => super::cluster::down(cause).plain(),
        };
    }
    // A million keys take long enough to sort that other requests should not wait for it.
    let listing = tokio::task::spawn_blocking(move || match app.replies.keys() {
        keys if keys.is_empty() => StatusCode::NO_CONTENT.into_response(),
        keys => Json(Keys::Here(keys)).into_response(),
    });
    listing.await.unwrap_or_else(|_| Problem::shutting_down().plain())
}

/// Metrics in the Prometheus text format
#[utoipa::path(get, path = "/metrics", tag = "server", responses((status = 200, description = "The metrics", body = String)))]
async fn metrics(State(app): State<Arc<App>>) -> Response {
    match prometheus::render(&app.metrics, &app.samples().await) {
        Ok(text) => ([(CONTENT_TYPE, prometheus::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
