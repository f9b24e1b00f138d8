//! What a request that came with a grant may do, and for how long.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::StreamExt;
use http::{Extensions, Request, StatusCode};
use hyper::body::Body as _;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::base::grant::{Grant, decode};
use crate::web::Problem;
use crate::web::server::{ResponseFuture, Upgrade};

/// The default, for a request with a real token, permits everything.
#[derive(Clone, Default)]
pub struct Granted(Option<Arc<Grant>>);

impl Granted {
    /// Checks the request's own route, and leaves the grant with it for its handler. A list of
    /// queues needs an entry for each.
    pub fn admit<B>(grant: Grant, request: &mut Request<B>) -> Result<(), Problem> {
        let (granted, method) = (Self(Some(Arc::new(grant))), request.method().as_str());
        let path: Vec<_> = request.uri().path().split('/').skip(1).map(decode).collect();
        let mut path: Vec<&[u8]> = path.iter().map(|segment| &**segment).collect();
        if let [b"queues", list, ..] = path[..] {
            for queue in list.split(|byte| *byte == b',') {
                path[1] = queue;
                granted.permits(method, &path)?;
            }
        } else {
            granted.permits(method, &path)?;
        }
        request.extensions_mut().insert(granted);
        Ok(())
    }

    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    /// For what a request names outside its path. The segments are decoded.
    pub fn permits(&self, method: &str, path: &[impl AsRef<[u8]>]) -> Result<(), Problem> {
        if self.0.as_ref().is_none_or(|grant| grant.allows(method, path)) {
            return Ok(());
        }
        let path: Vec<_> = path.iter().map(|it| String::from_utf8_lossy(it.as_ref())).collect();
        let detail = format!("The grant does not allow {method} /{:.300}", path.join("/"));
        Err(Problem::new(StatusCode::FORBIDDEN, "not_granted", detail))
    }

    /// As `POST /rep/KEY`.
    pub fn permits_reply(&self, key: &str) -> Result<(), Problem> {
        if self.0.is_none() {
            return Ok(());
        }
        self.permits("POST", &["rep"].into_iter().chain(key.split('/')).collect::<Vec<_>>())
    }
}

/// Ends a wait, a stream or a websocket at `expiry`.
pub fn until(
    expiry: Instant,
    answering: ResponseFuture,
    refuse: impl FnOnce(Problem) -> Response + Send + 'static,
) -> ResponseFuture {
    Box::pin(async move {
        let Ok(mut response) = timeout_at(expiry, answering).await else {
            const EXPIRED: &str = "Invalid grant: it has expired";
            return refuse(Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", EXPIRED));
        };
        if let Some(upgrade) = response.extensions_mut().get_mut::<Upgrade>() {
            upgrade.expiry = Some(expiry.into());
        }
        if response.body().size_hint().exact().is_some() {
            return response;
        }
        response
            .map(|body| Body::from_stream(body.into_data_stream().take_until(sleep_until(expiry))))
    })
}
