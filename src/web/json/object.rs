//! Writing the objects that carry jobs and replies. serde looks for an escape in every name and
//! value a byte at a time, which was a tenth of a live call.

use bytes::Bytes;
use serde::Serialize;

use super::plain::needs_no_escape;

/// The members of an object that is being written. One with no value is left out. Its methods are
/// inlined, so that a name is a constant and takes no call to copy.
pub struct Object<'a>(&'a mut Vec<u8>);

impl Object<'_> {
    pub fn encode(members: impl FnOnce(&mut Object<'_>)) -> Bytes {
        let mut text = Vec::with_capacity(768);
        Object::append_to(&mut text, members);
        text.into()
    }

    pub fn append_to(text: &mut Vec<u8>, members: impl FnOnce(&mut Object<'_>)) {
        text.push(b'{');
        members(&mut Object(text));
        close(text, b'}');
    }

    /// `json` is written as it is.
    #[inline(always)]
    pub fn raw(&mut self, name: &'static str, json: &str) {
        self.name(name).extend_from_slice(json.as_bytes());
        self.0.push(b',');
    }

    #[inline]
    pub fn text<'t>(&mut self, name: &'static str, text: impl Into<Option<&'t str>>) {
        if let Some(text) = text.into() {
            string(self.name(name), text);
        }
    }

    /// A string of our own making, which is not searched for what to escape.
    #[inline(always)]
    pub fn word(&mut self, name: &'static str, ascii: &[u8]) {
        debug_assert!(ascii.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-'));
        self.name(name).push(b'"');
        self.0.extend_from_slice(ascii);
        self.0.extend_from_slice(b"\",");
    }

    #[inline(always)]
    pub fn whole(&mut self, name: &'static str, number: impl itoa::Integer) {
        self.raw(name, itoa::Buffer::new().format(number));
    }

    #[inline]
    pub fn value(&mut self, name: &'static str, value: impl Serialize) {
        serialize(self.name(name), &value);
    }

    #[inline]
    pub fn optional(&mut self, name: &'static str, value: Option<impl Serialize>) {
        value.into_iter().for_each(|value| self.value(name, value));
    }

    /// Present only if true.
    #[inline]
    pub fn flag(&mut self, name: &'static str, is_set: bool) {
        self.optional(name, is_set.then_some(true));
    }

    pub fn list<T>(&mut self, name: &'static str, items: &[T], write: fn(&T, &mut Object<'_>)) {
        self.name(name).push(b'[');
        for item in items {
            Object::append_to(self.0, |members| write(item, members));
            self.0.push(b',');
        }
        close(self.0, b']');
        self.0.push(b',');
    }

    #[inline(always)]
    fn name(&mut self, name: &'static str) -> &mut Vec<u8> {
        debug_assert!(needs_no_escape(name));
        self.0.push(b'"');
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b"\":");
        self.0
    }
}

/// Each value is followed by a comma, and the last one's gives way to the bracket.
fn close(text: &mut Vec<u8>, bracket: u8) {
    text.pop_if(|last| *last == b',');
    text.push(bracket);
}

fn string(out: &mut Vec<u8>, text: &str) {
    if !needs_no_escape(text) {
        return serialize(out, &text);
    }
    if out.spare_capacity_mut().len() < text.len() + 3 {
        // The slack keeps the members that follow a large body from doubling the buffer.
        out.reserve(text.len() + 256);
    }
    out.push(b'"');
    out.extend_from_slice(text.as_bytes());
    out.extend_from_slice(b"\",");
}

fn serialize(out: &mut Vec<u8>, value: &impl Serialize) {
    // Our maps have only string keys, so this cannot fail.
    drop(serde_json::to_writer(&mut *out, value));
    out.push(b',');
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn any_text_stays_text() {
        let odd = (0..=0x80).map(|byte| format!("a{},", char::from(byte)));
        for text in odd.chain(["", ",", "é\u{2028}😀", "\",\"b\":\""].map(String::from)) {
            let written = Object::encode(|object| {
                object.text("text", &*text);
                object.text("absent", None);
                object.flag("unset", false);
                object.list("none", &[] as &[u8], |_, _| {});
                object.list("some", &[false, true], |is_set, object| object.flag("set", *is_set));
            });
            let expected = json!({"text": text, "none": [], "some": [{}, {"set": true}]});
            assert_eq!(serde_json::from_slice::<Value>(&written).unwrap(), expected);
        }
    }
}
