//! The routes that need the cluster token.

mod peer;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::replies::keyed;
use crate::app::App;
use crate::cluster::{Cluster, DialError, Member, SponsorError};
use crate::config::Limits;
use crate::web::{Problem, body};

/// Parsed JSON takes several times the memory of its text.
const MAX_JSON: usize = 1024 * 1024;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(members))
        .routes(routes!(join))
        .routes(routes!(announce))
        .routes(routes!(peer::peer))
}

fn not_in_a_cluster() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "no_cluster",
        "This node is not in a cluster (ESUB_CLUSTER)",
    )
}

fn cluster(app: &App) -> Result<&Arc<Cluster>, Problem> {
    app.cluster.as_ref().ok_or_else(not_in_a_cluster)
}

pub fn down(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "cluster_unavailable", cause.to_string())
}

async fn json<T: DeserializeOwned>(app: &App, request: Request) -> Result<T, Problem> {
    let limits = Limits { max_body: MAX_JSON.min(app.config.limits.max_body), ..app.config.limits };
    let text = body::read(request.into_body(), &limits, &app.budget).await?.joined();
    serde_json::from_slice(&text)
        .map_err(|error| Problem::bad_request("invalid_json", format!("Invalid JSON: {error}")))
}

/// The live nodes (cluster token)
#[utoipa::path(get, path = "/members", tag = "cluster", responses(
    (status = 200, description = "The members, by address", body = Vec<Member>),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
async fn members(State(app): State<Arc<App>>) -> Result<Json<Vec<Member>>, Problem> {
    Ok(Json(cluster(&app)?.current_members().await.map_err(down)?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Join {
    /// `IP:PORT`
    #[schema(value_type = String, example = "127.0.0.1:8091")]
    address: SocketAddr,
}

/// Add a server that has the same cluster token (cluster token)
#[utoipa::path(post, path = "/join", tag = "cluster", request_body = Join, responses(
    (status = 200, description = "It is a member", body = Member),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
async fn join(State(app): State<Arc<App>>, request: Request) -> Result<Json<Member>, Problem> {
    let cluster = cluster(&app)?;
    let Join { address } = json(&app, request).await?;
    cluster.sponsor(address).await.map(Json).map_err(|error| {
        let (status, code) = match &error {
            SponsorError::Down(cause) => return down(cause),
            SponsorError::Dial(DialError::WrongToken) => (StatusCode::FORBIDDEN, "foreign_node"),
            SponsorError::Dial(_) => (StatusCode::BAD_GATEWAY, "node_unreachable"),
        };
        Problem::new(status, code, format!("Cannot add {address}: {error}"))
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Announcement {
    /// The member's `IP:PORT`.
    #[schema(value_type = String, example = "127.0.0.1:8091")]
    address: SocketAddr,
    /// Keys that it now holds.
    #[serde(default)]
    new: Vec<String>,
    /// Keys that it no longer holds.
    #[serde(default)]
    fulfilled: Vec<String>,
}

/// Tell the cluster of a member's keys (cluster token)
#[utoipa::path(post, path = "/announce", tag = "cluster", request_body = Announcement, responses(
    (status = 204, description = "Replies to the new keys now go to that member"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
async fn announce(State(app): State<Arc<App>>, request: Request) -> Result<StatusCode, Problem> {
    let cluster = cluster(&app)?;
    let Announcement { address, new, fulfilled } = json(&app, request).await?;
    for key in new.iter().chain(&fulfilled) {
        let bad = |problem: Problem| Problem::bad_request(problem.code, problem.detail);
        keyed::check(key, b"", app.config.limits.max_key).map_err(bad)?;
    }
    let members = cluster.current_members().await.map_err(down)?;
    let member = members.iter().find(|member| member.address == address).ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "unknown_member", format!("{address} is not a member"))
    })?;
    cluster.directory.announce(member.id, &new, &fulfilled).await.map_err(down)?;
    Ok(StatusCode::NO_CONTENT)
}
