//! esubd carries work to a fleet of workers and the answer back, over plain HTTP and websockets.
//!
//! The product is the `esubd` binary. This library exists to be that binary's body and promises
//! nothing but [`run`].

mod allowed_hosts;
mod api;
mod app;
mod budget;
mod cli;
mod client;
mod cluster;
mod config;
mod courier;
mod dialects;
mod metrics;
mod node;
mod payload;
mod push;
mod queue_name;
mod queues;
mod redis;
mod replay;
mod replies;
mod server;
mod store;
mod tls;
mod token;
mod topics;
mod units;
mod web;

pub use cli::run;
