//! What every dialect's HTTP listener does alike: timing, and turning a problem into a refusal.

use std::sync::Arc;

use axum::response::Response;
use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};

use crate::api::timer::Timer;
use crate::app::App;
use crate::web::Problem;
use crate::web::server::{RequestBody, ResponseFuture, Site};

pub type Request = http::Request<RequestBody>;
pub type Answer = Result<Response, Problem>;

pub trait Dialect: Send + Sync + 'static {
    /// Starts its metrics' `route` labels.
    const NAME: &'static str;
    /// The words that end them. Any other path is labelled `other`.
    const ROUTES: &'static [&'static str];
    /// See [`Site::refuses_silently`].
    const REFUSES_SILENTLY: bool = false;

    fn route_word(path: &str) -> &str {
        path.split('/').nth(1).unwrap_or_default()
    }

    fn answer(&self, request: Request) -> impl Future<Output = Answer> + Send;

    /// Says it as the original would.
    fn refuse(problem: &Problem) -> Response;
}

struct Listener<D> {
    app: Arc<App>,
    dialect: Arc<D>,
    labels: Vec<&'static str>,
    other: &'static str,
}

pub fn of<D: Dialect>(app: &Arc<App>, dialect: D) -> Arc<dyn Site> {
    // Labels live as long as the process.
    let label = |word: &&str| &*format!("{}_{word}", D::NAME).leak();
    let (labels, other) = (D::ROUTES.iter().map(label).collect(), label(&"other"));
    Arc::new(Listener { app: Arc::clone(app), dialect: Arc::new(dialect), labels, other })
}

impl<D: Dialect> Site for Listener<D> {
    fn respond(&self, request: Request) -> ResponseFuture {
        let word = D::route_word(request.uri().path());
        let known = D::ROUTES.iter().zip(&self.labels).find(|(known, _)| **known == word);
        let label = known.map_or(self.other, |(_, label)| label);
        let timer = Timer::start(&self.app, label, request.method());
        let dialect = Arc::clone(&self.dialect);
        Box::pin(async move {
            let answer = dialect.answer(request).await;
            timer.stop(answer.unwrap_or_else(|problem| explained(D::refuse(&problem), &problem)))
        })
    }

    fn wants_title_case(&self) -> bool {
        true
    }

    fn refuses_silently(&self) -> bool {
        D::REFUSES_SILENTLY
    }
}

/// An original's wording is fixed and often says little, so the cause goes in a header.
fn explained(mut response: Response, problem: &Problem) -> Response {
    if let Ok(cause) = HeaderValue::from_bytes(format!("{:.300}", problem.detail).as_bytes()) {
        response.headers_mut().insert("esub-error", cause);
    }
    if response.status() == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

/// For originals that answer every failure of their storage with 500. Our limits and our shutdown
/// keep their own statuses.
pub fn status_or_500(problem: &Problem) -> StatusCode {
    let is_storage = problem.status.is_server_error() || problem.code == "queue_full";
    if is_storage && !matches!(problem.code, "shutting_down" | "busy") {
        StatusCode::INTERNAL_SERVER_ERROR
    } else {
        problem.status
    }
}
