//! An operation on one part, and the script that has it.

use ::redis::{Arg, Cmd, ToRedisArgs};

use crate::redis::Script;

/// The scripts, each a family of operations with the library files that they need.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Family {
    /// All that a job or a call usually goes through, so that under load it shares script calls.
    Flow,
    Jobs,
    Queues,
    Schedules,
    Workers,
    Upkeep,
    Import,
    Replies,
    Records,
    Streams,
}

/// Joins the files of `lua/` that are named, as `FOLDER "FILE"`. A file can use those before it.
macro_rules! script {
    (on jobs: $($folder:ident $file:literal),+) => {
        script!(
            modules "workers", modules "replies", modules "bodies", lib "rows", modules "groups", lib "moves",
            modules "calls",
            lib "outcomes", modules "sessions", $($folder $file),+
        )
    };
    ($($folder:ident $file:literal),+) => {{
        static SCRIPT: Script = Script::new(&[
            script!(@lib "base"),
            script!(@modules "limits"),
            script!(@lib "ledger"),
            $(script!(@$folder $file),)+
            script!(@lib "run"),
        ]);
        &SCRIPT
    }};
    (@modules $file:literal) => {
        concat!(
            "local ", $file, " = module(function(", $file, ")\n",
            include_str!(concat!("lua/modules/", $file, ".lua")),
            "end)",
        )
    };
    (@$folder:ident $file:literal) => {
        include_str!(concat!("lua/", stringify!($folder), "/", $file, ".lua"))
    };
}

impl Family {
    pub fn script(self) -> &'static Script {
        match self {
            Self::Flow => script!(on jobs: ops "push", ops "calls", ops "take", ops "settle"),
            Self::Jobs => script!(on jobs: ops "jobs"),
            Self::Queues => script!(on jobs: modules "discards", modules "schedules", ops "queues"),
            Self::Schedules => script!(on jobs: modules "schedules", ops "push", ops "schedules"),
            Self::Workers => script!(modules "workers", ops "workers"),
            Self::Upkeep => {
                script!(on jobs: modules "discards", modules "repair", modules "streams", ops "upkeep")
            }
            Self::Import => script!(on jobs: modules "schedules", modules "streams", ops "import"),
            Self::Replies => script!(on jobs: ops "replies"),
            Self::Streams => script!(on jobs: modules "streams", ops "streams"),
            Self::Records => script!(ops "records"),
        }
    }
}

/// What the answer to an operation promises.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Nothing: losing what it did at worst repeats a delivery.
    Passing,
    /// That what it found will last, so it waits for replicas.
    Vouching,
    /// That what it did will last. It waits for replicas, and counts as a commit.
    Lasting,
}

#[derive(Clone)]
#[must_use]
pub struct Operation {
    pub part: usize,
    pub family: Family,
    pub effect: Effect,
    /// Its name first. The command is only a list of arguments.
    pub args: Cmd,
}

/// Lua's numbers are exact up to here.
const LARGEST: u64 = 1 << 53;

impl Operation {
    pub fn new(part: usize, family: Family, name: &str, effect: Effect) -> Self {
        Self { part, family, effect, args: Cmd::with_capacity(16, 256) }.arg(name)
    }

    pub fn push(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        self.args.arg(arg);
        self
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.push(arg);
        self
    }
}

pub fn args_of(args: &Cmd) -> impl Iterator<Item = &[u8]> {
    args.args_iter().map(|arg| if let Arg::Simple(bytes) = arg { bytes } else { &[] })
}

pub fn exact(number: impl TryInto<u64>) -> u64 {
    number.try_into().map_or(LARGEST, |number| number.min(LARGEST))
}

/// An optional number as an argument.
pub fn maybe(number: Option<impl ToString>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}
