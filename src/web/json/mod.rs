//! Reading JSON from clients, in bounded memory and with errors that name the field.

mod object;
pub mod plain;

use std::borrow::Cow;
use std::fmt::{self, Display};

use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

pub use self::object::Object;
use super::{Params, Problem};

/// The most entries in a list.
pub const MAX_ENTRIES: usize = 1000;
/// More than any object of ours has.
const MAX_FIELDS: usize = 64;

pub fn refuse(cause: impl Display) -> Problem {
    // The cause can quote the input.
    Problem::bad_request("invalid_json", format!("Invalid JSON: {:.500}", cause.to_string()))
}

/// Windows tools start a file with a byte-order mark.
fn start(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_start()
}

/// Reads an object.
pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    // serde would fill a struct from an array, field by field.
    if !start(bytes).starts_with(b"{") {
        return Err(refuse("expected an object, in UTF-8"));
    }
    any(start(bytes))
}

/// Reads a frame that holds one object or a list of them.
pub fn each_message<'a>(
    frame: &'a [u8],
    mut read: impl FnMut(&Fields<'a>) -> Result<(), Problem>,
) -> Result<(), Problem> {
    if start(frame).starts_with(b"[") {
        any::<List<'a>>(start(frame))?.0.iter().try_for_each(read)
    } else if let Some(fields) = Fields::plain(frame) {
        read(&fields)
    } else {
        read(&parse(frame)?)
    }
}

fn any<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    // Checked once, or serde would check each value.
    let text = simdutf8::compat::from_utf8(bytes)
        .map_err(|cause| refuse(format!("not UTF-8: {cause}")))?;
    serde_json::from_str(text).map_err(|error| {
        // Tracking the path is slow, so it is done only once something is known to be wrong.
        let again = &mut serde_json::Deserializer::from_slice(bytes);
        serde_path_to_error::deserialize::<_, T>(again).map_or_else(refuse, |_| refuse(error))
    })
}

/// One of 64 bits. A message is asked for dozens of names, and this rules out most that it lacks.
#[inline]
fn mark(name: &str) -> u64 {
    let ends = name.as_bytes().first().zip(name.as_bytes().last());
    let sum = ends.map_or(0, |(&first, &last)| usize::from(first) + 3 * usize::from(last));
    1 << ((sum + 7 * name.len()) % 64)
}

/// An object whose values are read on demand. `null` counts as absent.
#[derive(Default)]
pub struct Fields<'a> {
    members: Vec<(Cow<'a, str>, &'a str)>,
    /// The [`mark`] of each name.
    marks: u64,
    /// It is known that no value has an escape.
    is_plain: bool,
}

impl<'a> Fields<'a> {
    fn with_room() -> Self {
        Self { members: Vec::with_capacity(8), ..Self::default() }
    }

    fn plain(frame: &'a [u8]) -> Option<Self> {
        let mut fields = Self { is_plain: true, ..Self::with_room() };
        let add = |name: &'a str, value| fields.add(name.into(), value).ok();
        plain::each_member(simdutf8::basic::from_utf8(frame).ok()?, add).map(|()| fields)
    }

    #[inline(always)]
    fn add(&mut self, name: Cow<'a, str>, value: &'a str) -> Result<(), String> {
        if self.has(&name) {
            return Err(format!("duplicate field `{name:.100}`"));
        } else if self.members.len() == MAX_FIELDS {
            return Err("too many fields".into());
        }
        self.marks |= mark(&name);
        self.members.push((name, value));
        Ok(())
    }

    /// Of the fields that have a value.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.members.iter().filter(|(_, value)| *value != "null").map(|(name, _)| &**name)
    }

    pub fn allow_only(&self, known: &[&[&str]]) -> Result<(), Problem> {
        // Names are too short to be worth the call that `==` makes.
        let is_same = |a: &str, b: &str| a.len() == b.len() && a.bytes().eq(b.bytes());
        let is_known = |name| known.iter().any(|known| known.iter().any(|it| is_same(it, name)));
        let unknown = self.names().find(|name| !is_known(name));
        unknown.map_or(Ok(()), |name| {
            let known = known.concat().join(", ");
            Err(refuse(format!("unknown field `{name:.100}`, expected one of {known}")))
        })
    }

    #[inline]
    fn find(&self, name: &str) -> Option<&'a str> {
        if self.marks & mark(name) == 0 {
            return None;
        }
        self.members.iter().find(|(found, _)| found == name).map(|(_, value)| *value)
    }

    /// Even if it is null.
    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    /// The value as it was written.
    #[inline]
    pub fn raw(&self, name: &str) -> Option<&'a str> {
        self.find(name).filter(|value| *value != "null")
    }

    /// Inlined, as the others are, so that the name is a constant.
    #[inline(always)]
    pub fn string(&self, name: &str) -> Result<Option<Cow<'a, str>>, Problem> {
        self.raw(name).map_or(Ok(None), |raw| self.as_string(name, raw))
    }

    fn as_string(&self, name: &str, raw: &'a str) -> Result<Option<Cow<'a, str>>, Problem> {
        match plain::unquoted(raw) {
            Some(text) if self.is_plain || memchr::memchr(b'\\', text.as_bytes()).is_none() => {
                Ok(Some(text.into()))
            }
            Some(_) => {
                serde_json::from_str(raw).map_err(|cause| refuse(format!("{name}: {cause}")))
            }
            None => Err(refuse(format!("{name}: expected a string"))),
        }
    }

    fn as_scalar(&self, name: &str, raw: &'a str) -> Result<Option<Cow<'a, str>>, Problem> {
        Ok(match raw {
            _ if raw.starts_with('"') => self.as_string(name, raw)?,
            _ if raw.starts_with(['{', '[']) => {
                return Err(refuse(format!("{name}: expected a number or a string")));
            }
            "true" | "false" => Some(raw.into()),
            _ if raw.bytes().all(|byte| byte.is_ascii_digit()) => Some(raw.into()),
            // 1e3 and 5.0 are whole numbers too.
            _ => Some(raw.parse::<f64>().map_or(raw.into(), |it| it.to_string().into())),
        })
    }
}

impl Params for Fields<'_> {
    #[inline(always)]
    fn scalar(&self, name: &str) -> Result<Option<Cow<'_, str>>, Problem> {
        self.raw(name).map_or(Ok(None), |raw| self.as_scalar(name, raw))
    }

    #[inline(always)]
    fn text(&self, name: &str) -> Result<Option<String>, Problem> {
        Ok(self.string(name)?.map(Cow::into_owned))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Fields<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        /// serde borrows a `Cow` only when it is a field's whole type.
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
        struct Members;
        impl<'de> Visitor<'de> for Members {
            type Value = Fields<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<'de>, A::Error> {
                let mut fields = Fields::with_room();
                while let Some((Name(name), value)) = map.next_entry::<_, &RawValue>()? {
                    fields.add(name, value.get()).map_err(de::Error::custom)?;
                }
                Ok(fields)
            }
        }
        deserializer.deserialize_map(Members)
    }
}

/// A list of objects, which is read no further than the first entry too many.
pub struct List<'a>(pub Vec<Fields<'a>>);

impl<'de: 'a, 'a> Deserialize<'de> for List<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Objects;
        impl<'de> Visitor<'de> for Objects {
            type Value = List<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of objects")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<List<'de>, A::Error> {
                let mut list = Vec::new();
                while let Some(entry) = entries.next_element()? {
                    if list.len() == MAX_ENTRIES {
                        return Err(de::Error::custom(format!("more than {MAX_ENTRIES} entries")));
                    }
                    list.push(entry);
                }
                Ok(List(list))
            }
        }
        deserializer.deserialize_seq(Objects)
    }
}
