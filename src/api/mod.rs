//! The routes of the main listener. They parse, call and format; the rules live further down.
//!
//! A round trip is two requests and little else, so the routes that take a key are matched here by
//! their first segment. All others go through axum's router.

mod access;
mod cluster;
mod cors;
pub mod handover;
mod jobs;
mod labels;
mod pages;
mod replies;
mod status;
pub mod timer;
mod topics;

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::header::ALLOW;
use http::{HeaderValue, Method, Request, StatusCode};
use tower_service::Service;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use crate::app::App;
use crate::replies::Holder;
use crate::web::Problem;
use crate::web::server::{RequestBody, ResponseFuture, Site};
use labels::RouteLabels;
use pages::{dashboard, openapi, page};
use replies::{keyed, prep, psub, rep, rsub, sub};
use timer::Timer;

/// Routes added with `routes!` are in the OpenAPI document by construction.
type Routes = OpenApiRouter<Arc<App>>;

/// The routes that do not go through the router.
#[derive(OpenApi)]
#[openapi(paths(sub::wait, rep::reply, psub::join, prep::open, rsub::read, rsub::delete))]
struct Unrouted;

fn routes() -> Routes {
    Routes::with_openapi(Unrouted::openapi())
        .merge(status::routes())
        .merge(jobs::routes())
        .merge(cluster::routes())
        .merge(dashboard::routes())
        .merge(openapi::routes())
}

pub struct Api {
    app: Arc<App>,
    router: Router,
    labels: RouteLabels,
}

impl Api {
    pub fn new(app: Arc<App>) -> Self {
        let (router, document) = routes().split_for_parts();
        let router = router
            .fallback(async |uri: http::Uri| {
                refuse(
                    family(uri.path()),
                    Problem::new(StatusCode::NOT_FOUND, "no_route", "Not found"),
                )
            })
            .method_not_allowed_fallback(async |uri: http::Uri| {
                refuse(family(uri.path()), Problem::method_not_allowed())
            })
            .with_state(Arc::clone(&app));
        Self { labels: RouteLabels::new(document.paths.paths.keys()), app, router }
    }

    fn route(&self, request: Request<RequestBody>) -> ResponseFuture {
        let family = family(request.uri().path());
        if family == Family::Health {
            return self.through_router(request);
        }
        let route = match family {
            Family::Sub => "sub",
            Family::Rep => "rep",
            _ => self.labels.of(request.uri().path()).unwrap_or(family.name()),
        };
        let timer = Timer::start(&self.app, route, request.method());
        let admitted = match &self.app.config.cluster.cluster_token {
            Some(token) if family == Family::Cluster => access::admit_node(token, &request),
            _ => access::admit(&self.app.config.access, &request, family.is_esub_data()),
        };
        if let Err(problem) = admitted {
            let page = page::locked(&request, &problem);
            return timer.answer(page.unwrap_or_else(|| refuse(family, problem)));
        }
        match (family, request.method()) {
            (Family::Sub, &Method::GET) => sub::wait(request, timer),
            (Family::Rep, &Method::POST) => rep::reply(request, timer),
            (Family::Psub, &Method::GET) => psub::join(request, timer),
            (Family::Prep, &Method::GET) => prep::open(&request, timer),
            (Family::Rsub, &Method::GET) => rsub::read(request, timer),
            (Family::Rsub, &Method::DELETE) => rsub::delete(request, timer),
            (Family::Rsub, &Method::HEAD) => rsub::locate(request, timer),
            (Family::Sub, &Method::HEAD) => keyed::locate(request, Holder::Sub, timer),
            (Family::Rep, &Method::HEAD) => keyed::locate(request, Holder::Either, timer),
            (Family::Psub, &Method::HEAD) => keyed::locate(request, Holder::Psub, timer),
            (Family::Sub | Family::Psub, _) => timer.answer(wrong_method("GET,HEAD")),
            (Family::Rep, _) => timer.answer(wrong_method("POST,HEAD")),
            (Family::Rsub, _) => timer.answer(wrong_method("GET,HEAD,DELETE")),
            (Family::Prep, _) => timer.answer(wrong_method("GET")),
            _ => {
                let response = match jobs::shortcut(&self.app, route, request) {
                    ControlFlow::Break(response) => response,
                    ControlFlow::Continue(request) => self.through_router(request),
                };
                Box::pin(response.map(|response| timer.stop(response)))
            }
        }
    }

    fn through_router(&self, request: Request<RequestBody>) -> ResponseFuture {
        Box::pin(self.router.clone().call(request).map(|Ok(response)| response))
    }
}

impl Site for Api {
    fn respond(&self, request: Request<RequestBody>) -> ResponseFuture {
        let listed = cors::listed_origin(&self.app.config.access, request.headers());
        if request.method() == Method::OPTIONS {
            return Box::pin(std::future::ready(cors::preflight(request.headers(), listed)));
        }
        let response = self.route(request);
        match listed {
            None => response,
            Some(origin) => Box::pin(response.map(|response| cors::expose(response, origin))),
        }
    }
}

/// Routes by their first segment.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Sub,
    Rep,
    Psub,
    Prep,
    Rsub,
    /// Need no token and count in no metric.
    Health,
    /// The other routes that esub has.
    Status,
    /// Need the cluster token, and no other.
    Cluster,
    Other,
}

impl Family {
    fn name(self) -> &'static str {
        match self {
            Self::Psub => "psub",
            Self::Rsub => "rsub",
            _ => "unknown",
        }
    }

    /// Open to pages of any origin, as in esub: a key's token guards them.
    fn is_esub_data(self) -> bool {
        matches!(self, Self::Sub | Self::Rep | Self::Psub | Self::Prep | Self::Rsub)
    }
}

fn family(path: &str) -> Family {
    let path = path.strip_prefix('/').unwrap_or(path);
    match path.split_once('/').unwrap_or((path, "")) {
        ("sub", _) => Family::Sub,
        ("rep", _) => Family::Rep,
        ("psub", _) => Family::Psub,
        ("rsub", _) => Family::Rsub,
        ("prep", "") => Family::Prep,
        ("ping" | "ready", "") => Family::Health,
        ("info" | "keys" | "metrics", "") => Family::Status,
        ("members" | "join" | "announce" | "peer", "") => Family::Cluster,
        _ => Family::Other,
    }
}

/// esub's routes fail in plain text, ours in JSON.
fn refuse(family: Family, problem: Problem) -> Response {
    if matches!(family, Family::Cluster | Family::Other) {
        problem.into_response()
    } else {
        problem.plain()
    }
}

fn wrong_method(allowed: &'static str) -> Response {
    let mut response = Problem::method_not_allowed().plain();
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}
