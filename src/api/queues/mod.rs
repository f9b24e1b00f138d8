//! The routes of queues and calls.

mod batch;
mod call;
mod consume;
mod errors;
mod input;
mod jobs;
mod json;
mod listings;
mod manage;
mod push;
mod topics;

use std::sync::Arc;

use axum::extract::State;
use utoipa_axum::routes;

use super::Routes;
use crate::app::App;
use crate::web::handover;

type Shared = State<Arc<App>>;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(jobs::push, listings::peek))
        .routes(routes!(jobs::take))
        .routes(routes!(jobs::ack))
        .routes(routes!(jobs::nack))
        .routes(routes!(jobs::extend))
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
        .routes(routes!(push::show, push::set, push::delete))
        .routes(routes!(topics::list))
        .routes(routes!(topics::show, topics::create, topics::delete))
        .routes(routes!(topics::publish))
        .routes(routes!(topics::subscriptions))
        .routes(routes!(topics::subscription, topics::subscribe, topics::unsubscribe))
}
