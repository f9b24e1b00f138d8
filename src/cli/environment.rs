//! What clap does not do for settings that come from the environment.

use clap::Command;
use clap::error::{ContextKind, ContextValue};

/// Kubernetes sets `ESUB_PORT=tcp://IP:PORT` in every pod once a Service is named esub.
pub fn port_is_a_service_link() -> bool {
    std::env::var("ESUB_PORT").is_ok_and(|value| value.starts_with("tcp://"))
}

/// Makes empty variables count as unset, and keeps the values of variables out of `--help`.
pub fn adapt(command: Command) -> Command {
    let command = command.mut_args(|arg| {
        let Some(name) = arg.get_env() else { return arg };
        let empty = std::env::var_os(name).is_some_and(|value| value.is_empty());
        if empty || (name == "ESUB_PORT" && port_is_a_service_link()) {
            arg.env(None)
        } else {
            arg.hide_env_values(true)
        }
    });
    command.mut_subcommands(adapt)
}

/// The variable behind the flag that `error` complains of, since clap names only the flag.
pub fn variable_of(command: &Command, error: &clap::Error) -> Option<String> {
    let ContextValue::String(usage) = error.get(ContextKind::InvalidArg)? else { return None };
    let flag = usage.strip_prefix("--")?.split([' ', '=', '[']).next()?;
    let arg = command.get_arguments().find(|arg| arg.get_long() == Some(flag))?;
    Some(arg.get_env()?.to_string_lossy().into_owned())
}
