//! Routes that describe the server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use utoipa::ToSchema;

use super::errors::cluster_down;
use super::input::Input;
use crate::app::App;
use crate::metrics::prometheus;
use crate::web::Problem;

/// Whether the process is alive
#[utoipa::path(get, path = "/ping", tag = "server", responses((status = 200, description = "`OK`", body = String)))]
pub async fn ping(_: &App, _: Input) -> Result<&'static str, Problem> {
    Ok("OK")
}

/// Whether this node can serve everything it is set up for
#[utoipa::path(get, path = "/ready", tag = "server", responses(
    (status = 200, description = "`OK`, or in a cluster `Degraded: ` and what fails", body = String),
    (status = 503, description = "What is down", body = String),
))]
pub async fn ready(app: &App, _: Input) -> Result<String, Problem> {
    let not_ready = |trouble| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", trouble);
    let degradation = app.readiness().await.map_err(not_ready)?;
    Ok(degradation.map_or_else(|| "OK".to_owned(), |cause| format!("Degraded: {cause}")))
}

#[derive(Serialize, ToSchema)]
pub struct Info {
    /// The host's name.
    name: String,
    #[schema(value_type = String)]
    ip: IpAddr,
    port: u16,
    version: &'static str,
}

/// Where to reach this node
#[utoipa::path(get, path = "/info", tag = "server", responses((status = 200, description = "This node", body = Info)))]
pub async fn info(app: &App, _: Input) -> Result<Json<Info>, Problem> {
    let (ip, port) = (app.node.address.ip(), app.node.address.port());
    Ok(Json(Info { name: app.node.name.clone(), ip, port, version: env!("CARGO_PKG_VERSION") }))
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Keys {
    #[schema(value_type = Vec<String>)]
    Here(Vec<Arc<str>>),
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    ByNode(BTreeMap<SocketAddr, BTreeSet<Arc<str>>>),
}

/// The keys that subs and psubs hold
#[utoipa::path(get, path = "/keys", tag = "replies", responses(
    (status = 200, description = "The keys, sorted; in a cluster, under the address of each node", body = Keys),
    (status = 204, description = "No key is held"),
))]
pub async fn keys(app: &App, _: Input) -> Result<Response, Problem> {
    if let Some(cluster) = &app.cluster {
        return Ok(match cluster.keys().await.map_err(cluster_down)? {
            keys if keys.is_empty() => StatusCode::NO_CONTENT.into_response(),
            keys => Json(Keys::ByNode(keys)).into_response(),
        });
    }
    let replies = Arc::clone(&app.replies);
    // A million keys take long enough to sort that other requests should not wait for it.
    let listing = tokio::task::spawn_blocking(move || match replies.keys() {
        keys if keys.is_empty() => StatusCode::NO_CONTENT.into_response(),
        keys => Json(Keys::Here(keys)).into_response(),
    });
    listing.await.map_err(|_| Problem::shutting_down())
}

/// Metrics in the Prometheus text format
#[utoipa::path(get, path = "/metrics", tag = "server", responses((status = 200, description = "The metrics", body = String)))]
pub async fn metrics(app: &App, _: Input) -> Result<Response, Problem> {
    let text = prometheus::render(&app.metrics, &app.samples().await).map_err(|error| {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "metrics", error.to_string())
    })?;
    Ok(([(CONTENT_TYPE, prometheus::CONTENT_TYPE)], text).into_response())
}
