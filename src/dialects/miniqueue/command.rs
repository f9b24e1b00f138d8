//! Reading a consumer's commands: JSON strings, one after another.

/// Far longer than any command that means something.
pub const LONGEST: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Init,
    Ack,
    Nack,
    Back,
    Dack { seconds: u32 },
    Unknown,
}

/// Input after which the stream ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NotAString,
    DackWithoutDelay,
    DackWithBadDelay,
}

/// The first command in `input` and the bytes that it takes up, or `None` if it is not all there.
pub fn parse(input: &[u8]) -> Result<Option<(Command, usize)>, Fault> {
    let start = input.len() - input.trim_ascii_start().len();
    let (window, is_cut) = match input[start..].split_at_checked(LONGEST) {
        Some((window, _)) => (window, true),
        None => (&input[start..], false),
    };
    // Go reads `null` as an empty string. Any other value is refused before it is complete.
    if !matches!(window.first(), None | Some(b'"' | b'n')) {
        return Err(Fault::NotAString);
    }
    let mut values = serde_json::Deserializer::from_slice(window).into_iter::<Option<String>>();
    match values.next() {
        Some(Ok(text)) => {
            Ok(Some((read(&text.unwrap_or_default())?, start + values.byte_offset())))
        }
        Some(Err(error)) if is_cut || !error.is_eof() => Err(Fault::NotAString),
        _ => Ok(None),
    }
}

fn read(text: &str) -> Result<Command, Fault> {
    let mut words = text.split(' ');
    Ok(match words.next() {
        Some("INIT") => Command::Init,
        Some("ACK") => Command::Ack,
        Some("NACK") => Command::Nack,
        Some("BACK") => Command::Back,
        Some("DACK") => {
            let delay = words.next().ok_or(Fault::DackWithoutDelay)?;
            let delay: i64 = delay.parse().map_err(|_| Fault::DackWithBadDelay)?;
            Command::Dack { seconds: u32::try_from(delay.max(0)).unwrap_or(u32::MAX) }
        }
        _ => Command::Unknown,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_read_only_once_it_is_whole() {
        for (text, command) in [
            (" \r\n\t\"INIT\"", Command::Init),
            (r#""\u0041CK""#, Command::Ack),
            (r#""DACK 5""#, Command::Dack { seconds: 5 }),
            (r#""DACK -5""#, Command::Dack { seconds: 0 }),
            (r#""DACK 99999999999""#, Command::Dack { seconds: u32::MAX }),
            (r#""ack""#, Command::Unknown),
            ("null", Command::Unknown),
        ] {
            let more = format!("{text}\"ACK\"");
            assert_eq!(parse(more.as_bytes()), Ok(Some((command, text.len()))), "{text}");
            for length in 0..text.len() {
                assert_eq!(parse(&text.as_bytes()[..length]), Ok(None), "{text} to {length}");
            }
        }
    }

    #[test]
    fn faults() {
        let endless = format!("\"{}", "A".repeat(LONGEST));
        for text in ["INIT", "1", "{", "[\"ACK\"]", "nope", "\"a\nb\"", &endless] {
            assert_eq!(parse(text.as_bytes()), Err(Fault::NotAString), "{text}");
        }
        assert_eq!(parse(br#""DACK""#), Err(Fault::DackWithoutDelay));
        assert_eq!(parse(br#""DACK 1.5""#), Err(Fault::DackWithBadDelay));
    }
}
