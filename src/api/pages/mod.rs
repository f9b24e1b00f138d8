//! The pages for people.

pub mod dashboard;
pub mod openapi;
pub mod page;
