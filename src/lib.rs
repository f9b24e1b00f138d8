//! esubd carries work to a fleet of workers and the answer back.

mod queues;
mod store;
