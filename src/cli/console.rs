//! Standard input, output and error, for people and for pipes.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use bytes::Bytes;
use clap::Args;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::failure::{Exit, Failure};
use crate::cli::client::{MAX_BODY, Response, with_body};

#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Console {
    /// Print results and errors as JSON, one object a line
    #[arg(long)]
    pub json: bool,
}

impl Console {
    /// A reply's exact bytes, or in JSON `fields` with the reply added.
    pub async fn reply(self, response: Response, mut fields: Value) -> Result<(), Failure> {
        if self.json {
            fields["content_type"] = response.header("content-type").into();
            return print_line(with_body(fields, &response.body)).await;
        }
        print_body(response.body).await
    }

    pub fn warn(self, message: impl Display) {
        self.say("warning", message, json!({}));
    }

    pub fn conclude(self, outcome: Result<(), Failure>) -> Exit {
        let Err(Failure { exit, message }) = outcome else { return Exit::Success };
        if exit != Exit::Success {
            self.say("error", message, json!({ "exit": exit as u8 }));
        }
        exit
    }

    fn say(self, level: &str, message: impl Display, mut fields: Value) {
        let line = if self.json {
            fields[level] = message.to_string().into();
            escaped(&format!("{fields}\n"))
        } else {
            format!("{level}: {}\n", one_line(&message.to_string()))
        };
        // With standard error gone there is nobody left to tell.
        drop(io::stderr().write_all(line.as_bytes()));
    }
}

/// Whether a terminal would act on it, or reorder the text around it.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text from elsewhere, which must neither break the line nor drive the terminal.
pub fn one_line(text: &str) -> String {
    text.trim_end().replace(is_active, " ")
}

/// The same with its lines and tabs. Escapes are JSON's, so JSON keeps its meaning.
pub fn escaped(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.replace("\r\n", "\n").chars() {
        match is_active(c) && !matches!(c, '\n' | '\t') {
            true => shown += &format!("\\u{:04x}", u32::from(c)),
            false => shown.push(c),
        }
    }
    shown
}

pub fn as_line(bytes: Bytes) -> Bytes {
    if bytes.ends_with(b"\n") { bytes } else { [&bytes, &b"\n"[..]].concat().into() }
}

/// The exact bytes, but as a whole line on a terminal.
pub async fn print_body(body: Bytes) -> Result<(), Failure> {
    let is_seen = io::stdout().is_terminal() && !body.is_empty();
    print(if is_seen { as_line(body) } else { body }).await
}

/// A terminal is given only text.
pub async fn print(bytes: Bytes) -> Result<(), Failure> {
    let is_seen = io::stdout().is_terminal();
    pass_on(if is_seen { escaped(&String::from_utf8_lossy(&bytes)).into() } else { bytes }).await
}

/// Returns once the bytes are written. A slow reader holds up nothing but the caller.
pub async fn pass_on(bytes: Bytes) -> Result<(), Failure> {
    let writing = tokio::task::spawn_blocking(move || {
        let mut stdout = io::stdout().lock();
        stdout.write_all(&bytes).and_then(|()| stdout.flush())
    });
    writing.await.unwrap_or_else(|error| Err(error.into())).map_err(Failure::of_output)
}

pub async fn print_line(line: impl Display) -> Result<(), Failure> {
    print(format!("{line}\n").into()).await
}

#[derive(Debug, Args)]
pub struct Body {
    /// The body [default: standard input]
    pub data: Option<std::ffi::OsString>,
    /// The body's media type
    #[arg(long, value_name = "TYPE")]
    pub content_type: Option<String>,
}

impl Body {
    pub async fn read(&self) -> Result<Bytes, Failure> {
        if let Some(data) = self.data.as_ref().filter(|data| *data != "-") {
            return Ok(Bytes::copy_from_slice(data.as_encoded_bytes()));
        }
        let mut bytes = Vec::new();
        let read = tokio::io::stdin().take(MAX_BODY as u64 + 1).read_to_end(&mut bytes).await;
        check_input(read).map(|_| bytes.into())
    }
}

/// The outcome of reading a body, which may have grown past [`MAX_BODY`].
pub fn check_input(read: io::Result<usize>) -> Result<usize, Failure> {
    match read.map_err(bad_input)? {
        length if length > MAX_BODY => Err(bad_input(format!("a body is over {MAX_BODY} bytes"))),
        length => Ok(length),
    }
}

pub fn bad_input(cause: impl Display) -> Failure {
    Failure::new(Exit::Failed, format!("cannot read standard input: {cause}"))
}
