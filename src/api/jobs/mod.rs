//! The routes of queues and calls.

pub mod batch;
pub mod call;
pub mod consume;
mod frames;
pub mod listings;
pub mod manage;
mod messages;
pub mod one;
pub mod schedules;
pub mod single;
pub mod views;
pub mod webhook;
