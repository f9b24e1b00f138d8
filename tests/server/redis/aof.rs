//! Redis's append-only file, which shows what each script wrote.

use std::path::PathBuf;

use crate::support::redis::Redis;

pub const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
pub const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

pub fn path(redis: &Redis) -> PathBuf {
    redis.folder().join("appendonlydir/appendonly.aof.1.incr.aof")
}

pub fn read(redis: &Redis) -> Vec<u8> {
    std::fs::read(path(redis)).unwrap()
}

/// The commands of each script in `log` that wrote to the store, as they stand in the file.
pub fn scripts(mut log: &[u8]) -> Vec<Vec<&[u8]>> {
    let mut scripts = vec![Vec::new()];
    while let Some((command, rest)) = command_length(log).and_then(|it| log.split_at_checked(it)) {
        if command.eq_ignore_ascii_case(MULTI) || command.eq_ignore_ascii_case(EXEC) {
            scripts.push(Vec::new());
        } else {
            scripts.last_mut().unwrap().push(command);
        }
        log = rest;
    }
    scripts.retain(|script| script.last().is_some_and(|last| has(last, "}:ledger")));
    scripts
}

pub fn has(command: &[u8], text: &str) -> bool {
    command.windows(text.len()).any(|window| window == text.as_bytes())
}

fn command_length(log: &[u8]) -> Option<usize> {
    let header = |at: usize| {
        let end = at + log.get(at..)?.iter().position(|&byte| byte == b'\r')?;
        Some((str::from_utf8(&log[at + 1..end]).ok()?.parse::<usize>().ok()?, end + 2))
    };
    let (words, start) = header(0)?;
    (0..words).try_fold(start, |at, _| header(at).map(|(length, at)| at + length + 2))
}
