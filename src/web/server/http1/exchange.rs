//! One request and its response, wrapped so that the handler can outlive hyper.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use axum::response::Response;
use bytes::Bytes;
use http::header::{CONNECTION, HeaderValue};
use http::{Method, Request, StatusCode, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::service::Service;

use super::watch::Watch;
use crate::web::server::{
    Endless, Endpoint, RequestBody, ResponseFuture, Upgrade, has_header_token,
};

pub struct Parked {
    pub handler: ResponseFuture,
    pub shape: Shape,
}

/// The answer of a handler that was parked.
pub struct Resumed(pub Response);

/// All that hyper takes from a request to frame its response.
#[derive(Clone, Copy)]
pub struct Shape {
    is_head: bool,
    pub is_http10: bool,
    keep_alive: bool,
}

impl Shape {
    fn of(request: &Request<Incoming>) -> Self {
        let asks = |token| has_header_token(request.headers(), CONNECTION, token);
        let is_http10 = request.version() == Version::HTTP_10;
        Self {
            is_head: request.method() == Method::HEAD,
            is_http10,
            keep_alive: !asks("close") && (!is_http10 || asks("keep-alive")),
        }
    }

    pub fn is_endless(self, response: &Response) -> bool {
        !self.is_head && response.extensions().get::<Endless>().is_some()
    }

    pub fn stand_in_request(self) -> String {
        let method = if self.is_head { "HEAD" } else { "GET" };
        let version = if self.is_http10 { "1.0" } else { "1.1" };
        let connection = if self.keep_alive { "keep-alive" } else { "close" };
        format!("{method} / HTTP/{version}\r\nconnection: {connection}\r\n\r\n")
    }
}

pub struct Exchanges {
    pub watch: Arc<Watch>,
    pub endpoint: Arc<Endpoint>,
}

impl Service<Request<Incoming>> for Exchanges {
    type Response = http::Response<ResponseBody>;
    type Error = Infallible;
    type Future = Exchange;

    fn call(&self, request: Request<Incoming>) -> Exchange {
        let shape = Shape::of(&request);
        let mut body_end = Some(self.watch.begin_request());
        if let Some(body_end) = body_end.take_if(|_| request.body().is_end_stream()) {
            body_end.reach();
        }
        let handler = match self.watch.take_resumed() {
            Some(resumed) => Box::pin(std::future::ready(resumed.0)),
            None => self
                .endpoint
                .site
                .respond(request.map(|incoming| RequestBody { incoming, body_end })),
        };
        Exchange(Some((Parked { handler, shape }, Arc::clone(&self.watch))))
    }
}

/// Empty once it has answered.
pub struct Exchange(Option<(Parked, Arc<Watch>)>);

impl Future for Exchange {
    type Output = Result<http::Response<ResponseBody>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some((pending, watch)) = &mut self.0 else { return Poll::Pending };
        let mut response = ready!(pending.handler.as_mut().poll(cx));
        if pending.shape.is_endless(&response) {
            pending.handler = Box::pin(std::future::ready(response));
            watch.ask_to_leave();
            return Poll::Pending;
        }
        let Some((_, watch)) = self.0.take() else { return Poll::Pending };
        let mut upgrade = None;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            upgrade = response.extensions_mut().remove::<Upgrade>();
        } else if watch.server.close_connections || watch.server.stopping.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        watch.begin_response(upgrade);
        Poll::Ready(Ok(response.map(|body| ResponseBody { body, watch })))
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some((parked, watch)) = self.0.take() {
            watch.park(parked);
        }
    }
}

pub struct ResponseBody {
    body: axum::body::Body,
    watch: Arc<Watch>,
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.watch.end_response();
    }
}
