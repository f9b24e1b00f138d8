//! The routes of the main listener. They parse, call and format; the rules live further down.

mod access;
mod cluster;
mod cors;
pub mod errors;
mod granted;
pub mod handover;
mod input;
mod jobs;
mod pages;
mod params;
mod replies;
mod route;
mod status;
mod streams;
mod table;
pub mod timer;
mod topics;

use std::sync::Arc;

use futures_util::FutureExt;
use http::header::{ALLOW, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, StatusCode};
use tokio::time::Instant;

use crate::app::App;
use crate::base::split::split;
use crate::web::Problem;
use crate::web::server::{RequestBody, ResponseFuture, Site};
use access::Access;
use granted::Granted;
use route::{Manners, Route};
use timer::Timer;

/// More segments than any route has.
const DEEPEST: usize = 8;

pub struct Api {
    app: Arc<App>,
    routes: &'static [Route],
}

impl Api {
    pub fn new(app: Arc<App>) -> Self {
        app.keep_schedules(jobs::schedules::read_job);
        Self { app, routes: &table::ROUTES }
    }

    fn route(&self, mut request: Request<RequestBody>) -> ResponseFuture {
        let (mut segments, mut count) = ([""; DEEPEST], 0);
        for (place, segment) in segments.iter_mut().zip(split(request.uri().path(), b'/').skip(1)) {
            (*place, count) = (segment, count + 1);
        }
        let on_path = self.routes.iter().filter(|route| route.has_path(&segments[..count]));
        let Some(route) = on_path.clone().find(|route| route.has_method(request.method())) else {
            let on_path: Vec<_> = on_path.collect();
            return self.miss(&mut request, &on_path);
        };
        let timer = self.timer(route.access, route.label, request.method());
        match route.access.admit(&self.app.config, &request, route.takes_token_in_query()) {
            Ok(None) => route.answer(request, timer),
            Ok(Some(grant)) => {
                let (expiry, refuse) =
                    (Instant::now() + grant.lifetime, |it| route.manners.refuse(it));
                match Granted::admit(grant, &mut request) {
                    Ok(()) => granted::until(expiry, route.answer(request, timer), refuse),
                    Err(problem) => timer.answer(refuse(problem)),
                }
            }
            Err(problem) if route.access == Access::Page && problem.code == "unauthorized" => {
                Box::pin(route.answer(request, timer.refused(problem.status)).map(
                    move |mut page| {
                        *page.status_mut() = problem.status;
                        page.headers_mut()
                            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                        page
                    },
                ))
            }
            Err(problem) => timer.answer(route.manners.refuse(problem)),
        }
    }

    /// A 404, or with routes on the path, a 405. Neither is told to a stranger.
    fn miss(&self, request: &mut Request<RequestBody>, on_path: &[&Route]) -> ResponseFuture {
        let (access, manners, label) = match on_path.first() {
            Some(route) if route.access == Access::Admin => {
                (Access::Api, route.manners, route.label)
            }
            Some(route) => (route.access, route.manners, route.label),
            None => (Access::Api, Manners::Lax, "unknown"),
        };
        let grant = access.admit(&self.app.config, request, false);
        let response =
            match grant.and_then(|it| it.map_or(Ok(()), |it| Granted::admit(it, request))) {
                Err(problem) => manners.refuse(problem),
                Ok(()) if on_path.is_empty() => {
                    manners.refuse(Problem::new(StatusCode::NOT_FOUND, "no_route", "Not found"))
                }
                Ok(()) => {
                    let methods =
                        [Method::GET, Method::POST, Method::HEAD, Method::PUT, Method::DELETE];
                    let allowed =
                        methods.iter().filter(|it| on_path.iter().any(|on| on.has_method(it)));
                    let allowed = allowed.map(Method::as_str).collect::<Vec<_>>().join(",");
                    let mut response = manners.refuse(Problem::method_not_allowed());
                    response.headers_mut().extend(allowed.try_into().ok().map(|it| (ALLOW, it)));
                    response
                }
            };
        self.timer(access, label, request.method()).answer(response)
    }

    fn timer(&self, access: Access, label: &'static str, method: &Method) -> Timer {
        let mut timer = Timer::start(&self.app, label, method);
        timer.is_counted = access != Access::Anyone;
        timer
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
