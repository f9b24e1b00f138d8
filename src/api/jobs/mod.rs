//! The routes of queues and calls.

pub mod batch;
pub mod call;
pub mod consume;
pub mod listings;
pub mod manage;
pub mod params;
pub mod single;
pub mod views;
pub mod webhook;
