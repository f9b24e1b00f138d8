//! `/openapi.json`, and `/docs` to browse it.

mod document;
mod examples;
mod values;

use std::sync::LazyLock;

use axum::response::Response;

use super::page::Page;
use crate::api::input::Input;
use crate::app::App;
use crate::web::Problem;
pub use document::of;

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    Page::new(
        "API",
        include_str!("main.html"),
        include_str!("style.css"),
        &[include_str!("example.js"), include_str!("main.js")],
    )
});

/// The same description as a page
#[utoipa::path(get, path = "/docs", tag = "server", responses(
    (status = 200, description = "The page", body = String, content_type = "text/html"),
    (status = 401, description = "The same page, which asks for the token", body = String, content_type = "text/html"),
))]
pub async fn docs(_: &App, _: Input) -> Result<Response, Problem> {
    Ok(PAGE.respond())
}
