//! The systems that are measured, and where one listens.

use std::fmt::{self, Display};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Esubd,
    Nchan,
    Nats,
    Redis,
    Beanstalkd,
    // Libraries, whose server is Redis.
    Bullmq,
    Celery,
}

impl Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Esubd => "esubd",
            Self::Nchan => "nchan",
            Self::Nats => "NATS",
            Self::Redis => "Redis",
            Self::Beanstalkd => "beanstalkd",
            Self::Bullmq => "BullMQ",
            Self::Celery => "Celery",
        })
    }
}

/// What a client needs to know of a server.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub kind: Kind,
    pub port: u16,
    pub websocket_port: u16,
}
