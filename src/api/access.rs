//! Who may call what: the API token, the admin token, and the calling page's origin.

use std::borrow::Cow;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::header::{AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Request, StatusCode, Uri};

use super::cors;
use crate::app::App;
use crate::base::token::Token;
use crate::config::AccessSettings;
use crate::web::server::has_header_token;
use crate::web::{Problem, Query};

/// Checked for every request but `/ping`, `/ready` and preflights.
pub fn admit<B>(
    settings: &AccessSettings,
    request: &Request<B>,
    any_origin: bool,
) -> Result<(), Problem> {
    if !any_origin && cors::is_foreign(settings, request) {
        const FOREIGN: &str = "This origin is not in ESUB_CORS_ORIGINS";
        return Err(Problem::new(StatusCode::FORBIDDEN, "foreign_origin", FOREIGN));
    }
    if settings.api_token.is_none() {
        return Ok(());
    }
    let bearer = bearer(request.headers(), request.uri());
    if opens(&settings.api_token, &bearer) || opens(&settings.admin_token, &bearer) {
        return Ok(());
    }
    Err(unauthorized(&bearer, "API"))
}

pub fn admit_node<B>(cluster_token: &Token, request: &Request<B>) -> Result<(), Problem> {
    match bearer(request.headers(), request.uri()) {
        Some(bearer) if cluster_token.matches(&bearer) => Ok(()),
        bearer => Err(unauthorized(&bearer, "cluster")),
    }
}

/// A handler that takes this runs only for callers with the admin token.
pub struct Admin;

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let settings = &app.config.access;
        let bearer = bearer(&parts.headers, &parts.uri);
        if settings.admin_token.is_none() || opens(&settings.admin_token, &bearer) {
            Ok(Self)
        } else if opens(&settings.api_token, &bearer) {
            const ADMIN: &str = "This route needs the admin token";
            Err(Problem::new(StatusCode::FORBIDDEN, "admin_only", ADMIN))
        } else {
            Err(unauthorized(&bearer, "admin"))
        }
    }
}

type Bearer<'a> = Option<Cow<'a, [u8]>>;

/// Browsers cannot set headers on a websocket, so an upgrade may carry `access_token` instead.
fn bearer<'a>(headers: &'a HeaderMap, uri: &'a Uri) -> Bearer<'a> {
    let in_header = headers.get(AUTHORIZATION).and_then(|value| {
        let (scheme, token) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii().into())
    });
    in_header.or_else(|| {
        let is_upgrade = has_header_token(headers, UPGRADE, "websocket");
        is_upgrade.then(|| Query::of(uri).bytes("access_token")).flatten()
    })
}

fn opens(token: &Option<Token>, bearer: &Bearer<'_>) -> bool {
    token.as_ref().zip(bearer.as_ref()).is_some_and(|(token, bearer)| token.matches(bearer))
}

fn unauthorized(bearer: &Bearer<'_>, kind: &str) -> Problem {
    let detail = match bearer {
        Some(_) => format!("Wrong {kind} token"),
        None => format!("Missing {kind} token: send Authorization: Bearer TOKEN"),
    };
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
}
