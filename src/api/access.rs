//! Who may call what: the API token, the admin token, grants, and the calling page's origin.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, UPGRADE};
use http::{HeaderMap, Request, StatusCode, Uri};

use super::cors;
use crate::base::grant::Grant;
use crate::base::token::Token;
use crate::config::Config;
use crate::store::system_now;
use crate::web::server::has_header_token;
use crate::web::{Problem, Query};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Health checks, which count in no metric either.
    Anyone,
    /// As `Api`, but open to pages of any origin, as in esub: a key's token guards them.
    Keys,
    Api,
    /// As `Api`. A page holds no data, so it is also the body of its own 401: a browser cannot add
    /// a token to a navigation, but the page can ask for one and send it with its requests.
    Page,
    Admin,
    /// The cluster token and no other. With no such token, as `Api`.
    Cluster,
}

impl Access {
    /// Returns the grant, if that is all that the request has shown: it is yet to be held to it.
    /// `in_query` tells that the route is one that a browser opens without headers of its own.
    pub fn admit<B>(
        self,
        config: &Config,
        request: &Request<B>,
        in_query: bool,
    ) -> Result<Option<Grant>, Problem> {
        let (settings, nodes) = (&config.access, &config.cluster.cluster_token);
        let bearer = || bearer(request.headers(), request.uri(), in_query);
        let opens = |token: &Option<Token>| {
            token.as_ref().is_some_and(|token| bearer().is_some_and(|it| token.matches(&it)))
        };
        let (api, admin) = (&settings.api_token, &settings.admin_token);
        let forbidden = |code, detail| Err(Problem::new(StatusCode::FORBIDDEN, code, detail));
        let admin_only = || forbidden("admin_only", "This route needs the admin token");
        match self {
            Self::Anyone => Ok(None),
            Self::Cluster if opens(nodes) => Ok(None),
            Self::Cluster if nodes.is_some() => Err(unauthorized(&bearer(), "cluster")),
            _ if self != Self::Keys && cors::is_foreign(settings, request) => {
                forbidden("foreign_origin", "This origin is not in ESUB_CORS_ORIGINS")
            }
            _ if api.is_some() && !opens(api) && !opens(admin) => {
                let grant = grant(&bearer(), &settings.grant_secret)?;
                if matches!(self, Self::Admin | Self::Cluster) {
                    admin_only()
                } else {
                    Ok(Some(grant))
                }
            }
            Self::Admin if admin.is_none() || opens(admin) => Ok(None),
            Self::Admin if opens(api) => admin_only(),
            Self::Admin => Err(unauthorized(&bearer(), "admin")),
            _ => Ok(None),
        }
    }
}

type Bearer<'a> = Option<Cow<'a, [u8]>>;

/// Browsers cannot set headers on a websocket or an `EventSource`, which may carry `access_token`.
fn bearer<'a>(headers: &'a HeaderMap, uri: &'a Uri, in_query: bool) -> Bearer<'a> {
    let in_header = headers.get(AUTHORIZATION).and_then(|value| {
        let (scheme, token) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii().into())
    });
    in_header.or_else(|| {
        let may = in_query || has_header_token(headers, UPGRADE, "websocket");
        may.then(|| Query::of(uri).bytes("access_token")).flatten()
    })
}

fn grant(bearer: &Bearer<'_>, secrets: &[Token]) -> Result<Grant, Problem> {
    let token = bearer.as_ref().filter(|token| !secrets.is_empty() && token.contains(&b'.'));
    let token = token.ok_or_else(|| unauthorized(bearer, "API"))?;
    Grant::verify(token, secrets, system_now() as f64 / 1e3).map_err(|cause| {
        Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", format!("Invalid grant: {cause}"))
    })
}

fn unauthorized(bearer: &Bearer<'_>, kind: &str) -> Problem {
    let detail = match bearer {
        Some(_) => format!("Wrong {kind} token"),
        None => format!("Missing {kind} token: send Authorization: Bearer TOKEN"),
    };
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
}
