//! Black-box tests: the real binary over real sockets on loopback.

mod queues;
mod subs;
mod support;
