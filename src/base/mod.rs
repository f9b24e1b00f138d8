//! Small values that every other folder may use. They import nothing of ours.

pub mod allowed_hosts;
pub mod body_view;
pub mod budget;
pub mod grant;
pub mod hex;
pub mod liveness;
pub mod payload;
pub mod queue_name;
pub mod split;
pub mod text;
pub mod tls;
pub mod token;
pub mod trace;
pub mod units;
