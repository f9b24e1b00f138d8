//! One entry of the route table. All but its access and manners comes from its handler's OpenAPI
//! description, so the document cannot differ from what is served.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Method, Request};
use utoipa::openapi::OpenApi;
use utoipa::openapi::path::{Operation, ParameterIn};

use super::access::Access;
use super::input::{Input, refuse_parameters};
use super::timer::Timer;
use super::{cluster, streams};
use crate::app::App;
use crate::config::Limits;
use crate::web::server::{RequestBody, ResponseFuture};
use crate::web::{Problem, Query, body, coding};

pub type Answering<'a> = BoxFuture<'a, Result<Response, Problem>>;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Gets the request once it has been read to its end and checked.
    Whole(for<'a> fn(&'a Arc<App>, Input) -> Answering<'a>),
    /// Reads the request and stops the timer itself: with a million waiting, each byte counts.
    Raw(fn(Request<RequestBody>, Timer) -> ResponseFuture),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manners {
    /// As in esub: errors are plain text, and what is not understood is ignored.
    Esub,
    /// Errors are JSON, and what is not understood is ignored.
    Lax,
    /// Errors are JSON, and what is not understood is refused.
    Strict,
}

impl Manners {
    pub fn refuse(self, problem: Problem) -> Response {
        if self == Self::Esub { problem.plain() } else { problem.into_response() }
    }
}

pub struct Route {
    pub access: Access,
    pub manners: Manners,
    pub handler: Handler,
    pub describe: fn() -> OpenApi,
    pub method: Method,
    pub path: &'static str,
    /// For metrics: `/queues/{q}/take` is `queues_take`.
    pub label: &'static str,
    pub upgrades: bool,
    reads_a_body: bool,
    /// `None` stands for a parameter.
    segments: Vec<Option<&'static str>>,
    parameters: Vec<&'static str>,
}

impl Route {
    /// `describe` gives a document with one operation. The names live as long as the process.
    pub fn new(
        access: Access,
        manners: Manners,
        handler: Handler,
        describe: fn() -> OpenApi,
    ) -> Self {
        let (path, item) = describe().paths.paths.pop_first().unwrap_or_default();
        let methods = [Method::POST, Method::PUT, Method::DELETE, Method::HEAD, Method::GET];
        let operations = [item.post, item.put, item.delete, item.head, item.get];
        let mut described = methods.into_iter().zip(operations);
        let (method, Operation { parameters, responses, request_body, .. }) =
            described.find_map(|(method, it)| Some((method, it?))).unwrap_or_default();
        let path: &str = path.leak();
        let segments: Vec<_> =
            path.split('/').skip(1).map(|it| (!it.starts_with('{')).then_some(it)).collect();
        let label = segments.iter().flatten().copied().collect::<Vec<_>>().join("_").leak();
        let upgrades = responses.responses.contains_key("101");
        let in_query = parameters.into_iter().flatten().filter_map(|parameter| match parameter {
            utoipa::openapi::RefOr::T(it) if it.parameter_in == ParameterIn::Query => Some(it.name),
            _ => None,
        });
        let parameters =
            in_query.map(|name| &*name.leak()).chain(upgrades.then_some("access_token")).collect();
        Self {
            access,
            manners,
            handler,
            describe,
            method,
            path,
            label,
            upgrades,
            reads_a_body: request_body.is_some(),
            segments,
            parameters,
        }
    }

    pub fn has_path(&self, segments: &[&str]) -> bool {
        let fits = |(wanted, found): (&Option<&str>, &&str)| wanted.is_none_or(|it| it == *found);
        let has_length = match self.access {
            // A key is all the rest of the path, whatever that is.
            Access::Keys => self.segments.len() > 1 || matches!(segments, [_] | [_, ""]),
            _ if self.path.starts_with(streams::ROOT) => segments.len() >= self.segments.len(),
            _ => {
                self.segments.len() == segments.len()
                    && (segments.last() != Some(&"") || self.path == "/")
            }
        };
        has_length && self.segments.iter().zip(segments).all(fits)
    }

    /// A route of server-sent events says so by describing the parameter.
    pub fn takes_token_in_query(&self) -> bool {
        !self.upgrades && self.parameters.contains(&"access_token")
    }

    pub fn has_method(&self, method: &Method) -> bool {
        let stands_for_get = self.access != Access::Keys && !self.upgrades;
        self.method == method
            || (method == Method::HEAD && self.method == Method::GET && stands_for_get)
    }

    pub fn answer(&'static self, request: Request<RequestBody>, timer: Timer) -> ResponseFuture {
        let handler = match self.handler {
            Handler::Raw(handler) => return handler(request, timer),
            Handler::Whole(handler) => handler,
        };
        let (head, body) = request.into_parts();
        let head = Box::new(head);
        Box::pin(async move {
            let response = match self.read(&timer.app, head, body).await {
                Ok(input) => handler(&timer.app, input).await,
                Err(problem) => Err(problem),
            };
            timer.stop(response.unwrap_or_else(|problem| self.manners.refuse(problem)))
        })
    }

    async fn read(&self, app: &App, head: Box<Parts>, body: RequestBody) -> Result<Input, Problem> {
        // A stranger reaches these, and must not get to fill the budget or have a body inflated.
        if matches!(self.access, Access::Anyone | Access::Page) {
            return Ok(Input { head, body: Bytes::new() });
        }
        let own_limit = if self.access == Access::Cluster { cluster::MAX_JSON } else { usize::MAX };
        let limits =
            Limits { max_body: app.config.limits.max_body.min(own_limit), ..app.config.limits };
        let mut body = body::read(body, &limits, &app.budget).await?.into_whole(&app.budget)?;
        if self.manners != Manners::Esub {
            body = coding::decode(&head.headers, body, limits.max_body, &app.budget).await?;
        }
        if self.manners == Manners::Strict {
            Query::of(&head.uri).allow_only(&self.parameters)?;
            if !self.reads_a_body {
                refuse_parameters(&body, &self.parameters)?;
            }
        }
        Ok(Input { head, body })
    }
}
