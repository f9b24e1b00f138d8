//! What clap does not do for settings that come from the environment.

use std::io::{self, Write};

use clap::Command;
use clap::error::{ContextKind, ContextValue, ErrorKind};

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

/// Names the variable of a bad value, where clap names only the flag, and quotes no secret.
pub fn print(command: &Command, mut error: clap::Error) -> io::Result<()> {
    let is_bad_value = matches!(error.kind(), ErrorKind::InvalidValue | ErrorKind::ValueValidation);
    let Some(variable) = variable_of(command, &error).filter(|_| is_bad_value) else {
        return error.print();
    };
    if variable.contains("SECRET") && error.kind() == ErrorKind::ValueValidation {
        error.insert(ContextKind::InvalidValue, ContextValue::String("...".to_owned()));
    }
    write!(io::stderr(), "error: {variable}: {}", error.to_string().trim_start_matches("error: "))
}

fn variable_of(command: &Command, error: &clap::Error) -> Option<String> {
    let ContextValue::String(usage) = error.get(ContextKind::InvalidArg)? else { return None };
    let flag = usage.strip_prefix("--")?.split([' ', '=', '[']).next()?;
    let arg = command.get_arguments().find(|arg| arg.get_long() == Some(flag))?;
    Some(arg.get_env()?.to_string_lossy().into_owned())
}
