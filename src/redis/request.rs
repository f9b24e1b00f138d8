//! A command or a script call, with the slot that it goes to.

use std::sync::OnceLock;

use ::redis::{Cmd, FromRedisValue, ToRedisArgs, Value};

use super::keys::slot;
use super::{Error, Result};

/// Lua source, as pieces that are joined by newlines. Keep it in a `static`.
pub struct Script {
    pieces: &'static [&'static str],
    hash: OnceLock<String>,
}

impl Script {
    pub const fn new(pieces: &'static [&'static str]) -> Self {
        Self { pieces, hash: OnceLock::new() }
    }

    pub(super) fn source(&self) -> String {
        self.pieces.join("\n")
    }

    pub(super) fn hash(&self) -> &str {
        self.hash.get_or_init(|| ::redis::Script::new(&self.source()).get_hash().to_owned())
    }
}

#[derive(Clone)]
#[must_use]
pub struct Request {
    pub(super) slot: u16,
    pub(super) command: Cmd,
    pub(super) script: Option<&'static Script>,
    pub(super) durable: bool,
}

impl Request {
    /// A command whose first argument is its key.
    pub fn command(name: &str, key: impl AsRef<[u8]>) -> Self {
        let mut command = Cmd::with_capacity(8, 256);
        command.arg(name).arg(key.as_ref());
        Self { slot: slot(key.as_ref()), command, script: None, durable: false }
    }

    /// A call of `script`. Its `keys` must share a slot.
    pub fn script(script: &'static Script, keys: &[impl AsRef<[u8]>]) -> Self {
        let mut command = Cmd::with_capacity(16, 512);
        command.arg("EVALSHA").arg(script.hash()).arg(keys.len());
        for key in keys {
            command.arg(key.as_ref());
        }
        let slot = keys.first().map_or(0, |key| slot(key.as_ref()));
        Self { slot, command, script: Some(script), durable: false }
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.push(arg);
        self
    }

    pub fn push(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        self.command.arg(arg);
        self
    }

    /// Succeeds only once `ESUB_REDIS_REPLICAS` replicas have what the request wrote.
    pub fn durable(self) -> Self {
        Self { durable: true, ..self }
    }
}

/// Converts a reply. The error does not quote it, as it may hold a body.
pub fn parse<T: FromRedisValue>(value: Value) -> Result<T> {
    T::from_redis_value(value).map_err(|_| Error::Failed("a reply of an unexpected type".into()))
}
