//! The routes of queues and calls.

use super::Routes;

pub fn routes() -> Routes {
    Routes::new()
}
