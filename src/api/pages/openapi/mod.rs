//! `/openapi.json`, and `/docs` to browse it.

mod document;
mod values;

use std::sync::LazyLock;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use utoipa_axum::routes;

use super::page::Page;
use crate::api::Routes;

static DOCUMENT: LazyLock<String> =
    LazyLock::new(|| document::complete(crate::api::routes().get_openapi()).to_string());

pub static PAGE: LazyLock<Page> = LazyLock::new(|| {
    Page::new(
        "API",
        include_str!("main.html"),
        include_str!("style.css"),
        &[include_str!("main.js")],
    )
});

pub fn routes() -> Routes {
    Routes::new().routes(routes!(openapi)).routes(routes!(docs))
}

/// This description of the routes
#[utoipa::path(get, path = "/openapi.json", tag = "server", responses(
    (status = 200, description = "An OpenAPI document", body = Object),
))]
async fn openapi() -> Response {
    ([(CONTENT_TYPE, "application/json")], DOCUMENT.as_str()).into_response()
}

/// The same description as a page
#[utoipa::path(get, path = "/docs", tag = "server", responses(
    (status = 200, description = "The page", body = String, content_type = "text/html"),
    (status = 401, description = "The same page, which asks for the token", body = String, content_type = "text/html"),
))]
async fn docs() -> Response {
    PAGE.respond()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    fn quoted(text: &str) -> impl Iterator<Item = &str> {
        text.split('"').skip(1).step_by(2)
    }

    /// A route that is added without `routes!`, or matched by hand, would otherwise go unseen.
    #[test]
    fn every_route_is_in_the_document() {
        let (router, document) = crate::api::routes().split_for_parts();
        // Only its debug form tells what a router holds.
        let router = format!("{router:?}");
        let (router, _fallback) = router.split_once("fallback_router").unwrap();
        let routed: BTreeSet<_> = quoted(router).filter(|it| it.starts_with('/')).collect();
        assert!(routed.contains("/ping"), "{router}");
        for path in routed {
            assert!(document.paths.paths.contains_key(path), "{path} is not described");
        }

        let source = include_str!("../../mod.rs").split("\nfn family(").nth(1).unwrap();
        let matched = quoted(source.split("\n}").next().unwrap()).filter(|it| !it.is_empty());
        let matched: BTreeSet<_> = matched.collect();
        assert!(matched.contains("sub"));
        for first in matched {
            let mut paths = document.paths.paths.keys();
            assert!(
                paths.any(|it| it.split('/').nth(1) == Some(first)),
                "/{first} is not described"
            );
        }
    }
}
