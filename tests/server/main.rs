//! Black-box tests: the real binary over real sockets on loopback.

mod access;
mod budget;
mod cli;
mod cluster;
mod connections;
mod dashboard;
mod dialects;
mod findings;
mod grants;
mod limits;
mod metrics;
mod nginx;
mod openapi;
mod preps;
mod psubs;
mod push;
mod queues;
mod redis;
mod replay;
mod scale;
mod settings;
mod shutdown;
mod subs;
mod support;
mod topics;
mod waiting;
