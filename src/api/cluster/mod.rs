//! The routes that need the cluster token.

pub mod peer;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use super::errors::{cluster_down as down, not_in_a_cluster};
use super::input::{Input, check_key};
use crate::app::App;
use crate::cluster::{Cluster, DialError, Member, SponsorError};
use crate::web::Problem;

/// Parsed JSON takes several times the memory of its text.
pub const MAX_JSON: usize = 1024 * 1024;

fn cluster(app: &App) -> Result<&Arc<Cluster>, Problem> {
    app.cluster.as_ref().ok_or_else(not_in_a_cluster)
}

/// The live nodes
#[utoipa::path(get, path = "/members", tag = "cluster", responses(
    (status = 200, description = "The members, by address", body = Vec<Member>),
))]
pub async fn members(app: &Arc<App>, _: Input) -> Result<Json<Vec<Member>>, Problem> {
    Ok(Json(cluster(app)?.current_members().await.map_err(down)?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Join {
    /// `IP:PORT`
    #[schema(value_type = String, example = "127.0.0.1:8091")]
    address: SocketAddr,
}

/// Add a server that has the same cluster token
#[utoipa::path(post, path = "/join", tag = "cluster", request_body = Join, responses(
    (status = 200, description = "It is a member", body = Member),
))]
pub async fn join(app: &Arc<App>, input: Input) -> Result<Json<Member>, Problem> {
    let cluster = cluster(app)?;
    let Join { address } = input.json()?;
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

/// Tell the cluster of a member's keys
#[utoipa::path(post, path = "/announce", tag = "cluster", request_body = Announcement, responses(
    (status = 204, description = "Replies to the new keys now go to that member"),
))]
pub async fn announce(app: &Arc<App>, input: Input) -> Result<StatusCode, Problem> {
    let cluster = cluster(app)?;
    let Announcement { address, new, fulfilled } = input.json()?;
    for key in new.iter().chain(&fulfilled) {
        let bad = |problem: Problem| Problem::bad_request(problem.code, problem.detail);
        check_key(key, b"", app.config.limits.max_key).map_err(bad)?;
    }
    let members = cluster.current_members().await.map_err(down)?;
    let member = members.iter().find(|member| member.address == address).ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "unknown_member", format!("{address} is not a member"))
    })?;
    cluster.directory.announce(member.id, &new, &fulfilled).await.map_err(down)?;
    Ok(StatusCode::NO_CONTENT)
}
