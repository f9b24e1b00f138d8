//! What the routes that take a key have in common: reading it, and HEAD.

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use http::Request;
use http::header::LOCATION;
use percent_encoding::percent_decode_str;

use crate::api::errors::verdict;
use crate::api::input;
use crate::api::timer::Timer;
use crate::replies::{Holder, Outcome};
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Problem, Query};

pub struct Keyed<'a> {
    pub key: Cow<'a, str>,
    pub token: Cow<'a, [u8]>,
    pub query: Query<'a>,
}

impl<'a> Keyed<'a> {
    /// The key is all of the path after the route's name, slashes included.
    pub fn of<B>(request: &'a Request<B>, timer: &mut Timer) -> Result<Self, Problem> {
        let encoded = request.uri().path().splitn(3, '/').nth(2).unwrap_or_default();
        let key = percent_decode_str(encoded)
            .decode_utf8()
            .map_err(|_| Problem::bad_request("invalid_key", "Key is not UTF-8"))?;
        let query = Query::of(request.uri());
        let token = input::token(query, request.headers());
        input::check_key(&key, &token, timer.app.config.limits.max_key)?;
        timer.describe(&key, &token);
        Ok(Self { key, token, query })
    }
}

macro_rules! locate {
    ($name:ident, $holder:ident, $path:literal, $summary:literal $(, $more:tt)?) => {
        #[doc = $summary]
        ///
        /// It registers, displaces and consumes nothing.
        #[utoipa::path(head, path = $path, tag = "replies",
            params(("key" = String, Path), ("token" = Option<String>, Query) $(, $more)?),
            responses(
                (status = 200, description = "The key is there", headers(("Location", description = "This route on the node that has it"))),
                (status = 404, description = "It is not"),
            ),
        )]
        pub fn $name(request: Request<RequestBody>, timer: Timer) -> ResponseFuture {
            locate(request, Holder::$holder, timer)
        }
    };
}

locate!(locate_sub, Sub, "/sub/{key}", "Find the sub on a key");
locate!(locate_psub, Psub, "/psub/{key}", "Find the psubs on a key");
locate!(locate_rep, Either, "/rep/{key}", "Find who would get a reply", ("psub" = Option<bool>, Query, description = "Look for a psub only"));

/// HEAD: where the key is held. It registers, displaces and consumes nothing.
pub fn locate(request: Request<RequestBody>, holder: Holder, mut timer: Timer) -> ResponseFuture {
    Box::pin(async move {
        let node = find(&request, holder, &mut timer).await;
        timer.stop(node.map_or_else(Problem::plain, |node| found_at(&node, &request)))
    })
}

async fn find(
    request: &Request<RequestBody>,
    holder: Holder,
    timer: &mut Timer,
) -> Result<String, Problem> {
    let Keyed { key, token, query } = Keyed::of(request, timer)?;
    let psub_only = holder == Holder::Either && query.switch("psub")? == Some(true);
    let (app, holder) = (&timer.app, if psub_only { Holder::Psub } else { holder });
    let found = match (&app.cluster, app.replies.probe(holder, &key, &token)) {
        (Some(cluster), _) => cluster.locate(holder, &key, &token).await,
        (None, Some(true)) => Ok(app.node.url.clone()),
        (None, Some(false)) => Err(Outcome::InvalidToken),
        (None, None) => Err(Outcome::UnknownKey),
    };
    found.or_else(|miss| verdict(miss).map(|()| app.node.url.clone()))
}

pub fn found_at<B>(node_url: &str, request: &Request<B>) -> Response {
    [(LOCATION, format!("{node_url}{}", request.uri().path()))].into_response()
}
