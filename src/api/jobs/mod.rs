//! The routes of queues and calls.

mod batch;
mod call;
mod consume;
mod errors;
pub mod input;
pub mod json;
pub mod listings;
mod manage;
pub mod single;
mod webhook;

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use futures_util::FutureExt;
use http::{Method, Request};
use utoipa_axum::routes;

use super::{Routes, topics};
use crate::api::handover;
use crate::app::App;
use crate::web::server::{RequestBody, ResponseFuture};

pub type Shared = State<Arc<App>>;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(single::push, listings::peek))
        .routes(routes!(single::take))
        .routes(routes!(single::ack))
        .routes(routes!(single::nack))
        .routes(routes!(single::extend))
        .routes(routes!(batch::push))
        .routes(routes!(batch::take))
        .routes(routes!(batch::ack))
        .routes(routes!(consume::consume))
        .routes(routes!(call::call))
        .routes(routes!(listings::queues))
        .routes(routes!(listings::workers))
        .routes(routes!(manage::show, manage::configure, manage::delete))
        .routes(routes!(manage::pause))
        .routes(routes!(manage::resume))
        .routes(routes!(manage::purge))
        .routes(routes!(manage::redrive))
        .routes(routes!(webhook::show, webhook::set, webhook::delete))
        .routes(routes!(topics::list))
        .routes(routes!(topics::show, topics::create, topics::delete))
        .routes(routes!(topics::publish))
        .routes(routes!(topics::subscriptions))
        .routes(routes!(topics::subscription, topics::subscribe, topics::unsubscribe))
}

/// Serves the three requests of a job's life without the router, whose share of their cost shows.
/// Any other request is given back.
pub fn shortcut(
    app: &Arc<App>,
    label: &str,
    request: Request<RequestBody>,
) -> ControlFlow<ResponseFuture, Request<RequestBody>> {
    fn boxed(handler: impl Future<Output: IntoResponse> + Send + 'static) -> ResponseFuture {
        Box::pin(handler.map(IntoResponse::into_response))
    }
    let state = || State(Arc::clone(app));
    ControlFlow::Break(match (request.method(), label) {
        (&Method::POST, "queues_jobs") => boxed(single::push(state(), request.map(Body::new))),
        (&Method::POST, "queues_take") => boxed(single::take(state(), request.map(Body::new))),
        (&Method::POST, "queues_leases_ack") => boxed(single::ack(state(), request.map(Body::new))),
        _ => return ControlFlow::Continue(request),
    })
}
