//! Log lines on standard error, as text or JSON.

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogSettings};

pub fn start(settings: &LogSettings) {
    let level = match settings {
        LogSettings { verbose_debug: true, .. } => Level::TRACE,
        LogSettings { debug: true, .. } => Level::DEBUG,
        _ => Level::INFO,
    };
    // Only our own lines: libraries log frames and URLs, which can hold tokens.
    let logs = tracing_subscriber::registry().with(Targets::new().with_target("esubd", level));
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    match settings.log_format {
        LogFormat::Text => logs.with(lines.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => logs.with(lines.json().flatten_event(true)).init(),
    }
}
