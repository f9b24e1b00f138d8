//! Every route of the main listener: who may call it, its manners, and its handler.

use std::sync::{Arc, LazyLock};

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use utoipa::OpenApi;

use super::access::Access;
use super::input::Input;
use super::jobs::{batch, call, consume, listings, manage, one, schedules, single, webhook};
use super::pages::{dashboard, openapi};
use super::replies::{keyed, prep, psub, rep, rsub, sub};
use super::route::{Handler, Manners, Route};
use super::streams::{events, read, write};
use super::{cluster, status, topics};
use crate::app::App;
use crate::web::Problem;

macro_rules! table {
    ($($access:ident $manners:ident $kind:ident [$($($handler:ident)::+),+])+) => {
        vec![$($({
            #[derive(OpenApi)]
            #[openapi(paths($($handler)::+))]
            struct One;
            Route::new(Access::$access, Manners::$manners, table!($kind $($handler)::+), One::openapi)
        }),+),+]
    };
    (raw $handler:path) => { Handler::Raw($handler) };
    (whole $handler:path) => {
        Handler::Whole(|app, input| {
            Box::pin(async move { Ok($handler(app, input).await?.into_response()) })
        })
    };
}

/// Searched in order, so the busiest come first.
pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    table! {
        Keys    Esub   raw   [sub::wait, rep::reply]
        Api     Strict whole [call::call, single::push, single::take, single::ack]
        Api     Strict whole [single::nack, single::extend, consume::consume]
        Api     Strict whole [call::socket::open, call::status, call::cancel]
        Api     Strict whole [batch::push, batch::take, batch::ack, topics::publish]
        Api     Strict whole [events::emit]
        Api     Lax    whole [write::append, read::head, read::read, events::read]
        Api     Lax    whole [write::create, write::delete]
        Keys    Esub   raw   [psub::join, prep::open, rsub::read, rsub::locate, rsub::delete]
        Keys    Esub   raw   [keyed::locate_sub, keyed::locate_psub, keyed::locate_rep]
        Anyone  Esub   whole [status::ping, status::ready]
        Anyone  Lax    whole [dashboard::home]
        Api     Esub   whole [status::info, status::metrics]
        Admin   Esub   whole [status::keys]
        Admin   Strict whole [listings::queues, listings::peek, listings::workers]
        Admin   Strict whole [one::show, one::cancel, one::retry]
        Admin   Strict whole [manage::show, manage::configure, manage::delete]
        Admin   Strict whole [manage::pause, manage::resume, manage::purge, manage::redrive]
        Admin   Strict whole [schedules::list, schedules::show, schedules::set, schedules::delete]
        Admin   Strict whole [webhook::show, webhook::set, webhook::delete]
        Admin   Strict whole [topics::list, topics::show, topics::create, topics::delete]
        Admin   Strict whole [topics::subscriptions, topics::subscription]
        Admin   Strict whole [topics::subscribe, topics::unsubscribe]
        Admin   Strict whole [dashboard::dashboard_data, dashboard::find::dashboard_find]
        Page    Lax    whole [dashboard::dashboard, openapi::docs]
        Api     Lax    whole [document]
        Cluster Lax    whole [cluster::members, cluster::join, cluster::announce, cluster::peer::peer]
    }
});

/// This description of the routes
#[utoipa::path(get, path = "/openapi.json", operation_id = "openapi", tag = "server", responses(
    (status = 200, description = "An OpenAPI document", body = Object),
))]
async fn document(_: &Arc<App>, _: Input) -> Result<Response, Problem> {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| openapi::of(&ROUTES).to_string());
    Ok(([(CONTENT_TYPE, "application/json")], DOCUMENT.as_str()).into_response())
}
