//! esubd carries work to a fleet of workers and the answer back, over plain HTTP and websockets.
//!
//! The product is the `esubd` binary. This library exists to be that binary's body and promises
//! nothing but [`run`].

mod api;
mod app;
mod base;
mod cli;
mod cluster;
mod config;
mod dialects;
mod dispatch;
mod jobs;
mod metrics;
mod redis;
mod replies;
mod store;
mod streams;
mod web;

pub use cli::run;
